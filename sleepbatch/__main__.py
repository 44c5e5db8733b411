from sleepbatch.cli import main

main()
