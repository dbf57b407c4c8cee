from dwiplan.bids_app.reports.terminal import warning_lines


def test_the_gravest_warning_is_never_hidden():
    warnings = [
        "There is no repeat of your scan, so precision is estimated from one pass.",
        "Assumed, as not given: --sigma 0.1.",
        "Values may shift from your protocol's by as much as: FA +6 %.",
        "label lies 2.7 mm (3.0 voxels) off the cord that a.nii shows.",
    ]
    (line,) = warning_lines(warnings)
    assert line.startswith(f"Warning: {warnings[3]} {warnings[2]} (2 more")
