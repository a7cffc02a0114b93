from treeloop.observer.cli import main

main()
