from treeloop.controller.cli import main

main()
