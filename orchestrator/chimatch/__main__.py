from chimatch._cli import main

main()
