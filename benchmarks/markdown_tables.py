"""Printing figures as the tables of docs/benchmarks.md."""


def print_row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_heading(*names):
    print_row(*names)
    print("|" + "---|" * len(names))


def print_table(heading, rows):
    print_heading(*heading)
    for row in rows:
        print_row(*row)
    print()
