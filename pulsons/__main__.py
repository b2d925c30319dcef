"""`python -m pulsons` is the `pulsons` command."""

from pulsons.lab.cli import main

main()
