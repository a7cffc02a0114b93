from treeloop.cli import main

main()
