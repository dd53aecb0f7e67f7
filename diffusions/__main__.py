from diffusions.cli import main

main()
