"""Tables for generated pages."""


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def percent(fraction, digits=0):
    return f"{100 * fraction:z.{digits}f} %".replace("-", "−")
