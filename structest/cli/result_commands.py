"""The commands that work on a saved fit."""

import typer

commands = typer.Typer()
