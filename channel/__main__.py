from treeloop.channel.cli import main

main()
