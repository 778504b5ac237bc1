"""What counts as nothing in offline work. Each is a share of something of order one."""

SMALL = 1e-3  # A field that is this much smaller than its largest is all but zero.
FLAT = 1e-4  # Files often hold six digits, so a variation below this may be their round-off.
SAME = 1e-6  # The round-off of single precision.
ROUND_OFF = 1e-9  # That of a long calculation in double precision.
TINY = 1e-12  # Added before a root or a logarithm; its square is still a float32.
UNDERFLOW = 1e-30  # Added to a divisor that has units.
ROUND_OFFS = 100  # Times a type's epsilon: what no calculation in it resolves.
