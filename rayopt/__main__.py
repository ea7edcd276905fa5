from rayopt.cli import command

command()
