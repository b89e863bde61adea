"""The columns of the table of orbits. Scripts depend on these names: add, but never rename."""

from mlccf_cli.report.columns import SIGNIFICANT, Column, _with_errors

ORBIT = (
    Column("object"),
    Column("n_epochs", int),
    *_with_errors(
        ("period{}_d", 9, "d"),
        ("t_peri{}_bjd", 6, "d"),
        ("e{}", 6, None),
        ("omega{}_deg", 4, "deg"),
        ("k{}_kms", 7, "km/s"),
        ("k2{}_kms", 7, "km/s"),
        ("gamma{}_kms", 7, "km/s"),
        ("trend{}_kms_d", SIGNIFICANT, "km / (s d)"),
    ),
    Column("t_ref_bjd", float, 6, "d"),
    Column("jitter_kms", float, 7, "km/s"),
    Column("rms_kms", float, 7, "km/s"),
    Column("fap", float, SIGNIFICANT),
    *_with_errors(
        ("mass_function{}_msun", SIGNIFICANT, "solMass"),
        ("mass_ratio{}", 6, None),
        ("m1_sin3i{}_msun", SIGNIFICANT, "solMass"),
        ("m2_sin3i{}_msun", SIGNIFICANT, "solMass"),
    ),
    *map(Column, ("zero_points", "outliers", "swapped", "status", "flags", "message")),
)
