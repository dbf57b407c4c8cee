"""What each column of the fit stage's and the group's tables holds, for their JSON sidecars."""

Columns = dict[str, dict[str, str]]


def _column(description: str, units: str | None = None) -> dict[str, str]:
    return {"Description": description} | ({"Units": units} if units else {})


REGION_COLUMNS: Columns = {
    "region": _column("whole for the whole structure, or the name of a label"),
    "level": _column("all for every slice, a vertebral level such as C2, or a span such as C2-C5"),
    "tissue": _column("all; with a lesion mask also lesion and normal-appearing"),
    "quantity": _column("fa, md, axial or radial; some analyses add mk, ak and rk, or fw"),
    "voxels": _column("The sum of the weights of the voxels that count and have a value"),
    "coverage": _column(
        "The share of the region that has a value, from 0 to 1; a cord's rim does not count"
    ),
    "mean": _column("The weighted mean of the quantity's map. Diffusivities are in mm^2/s"),
    "sd": _column(
        "The standard deviation that noise within the scan gives this mean, in the mean's unit. "
        "It leaves out repositioning, and is not the spread of the region's voxels"
    ),
}
IDENTITY_COLUMNS: Columns = {
    "participant_id": _column("The subject"),
    "session_id": _column("The session, if the data set has sessions"),
}
_POOLING_COLUMNS: Columns = {
    "protocol": _column("The kit, or else the gradient table. Do not pool different protocols"),
    "analysis": _column("The model that was fitted. Do not pool different analyses"),
}
GROUP_REGION_COLUMNS: Columns = {
    **REGION_COLUMNS,
    **_POOLING_COLUMNS,
    "include": _column(
        "yes or no. It is no for a scan that group_quality.tsv sets aside, and for a value that "
        "covers too little of its region or lacks a level of its span"
    ),
}
GROUP_QUALITY_COLUMNS: Columns = {
    "scan": _column("The start of the names of this scan's files"),
    "site": _column("From participants.tsv"),
    "scanner": _column("The maker and model, from the sidecar"),
    **_POOLING_COLUMNS,
    "echo_time": _column("From the sidecar", "ms"),
    "voxel_size": _column("The sides of a voxel, the shortest first", "mm"),
    "reconstruction": _column("denoised, if the sidecar or the images show that; else standard"),
    "passes": _column("How often the gradient table was acquired"),
    "snr": _column("The structure's median signal at b=0 over the noise level"),
    "noise_sigma": _column("The noise level, σ, in the image's units"),
    "noise_floor": _column("The mean magnitude without signal, over σ; Rician noise has 1.25"),
    "motion": _column("The structure's mean move from one volume to the next", "mm"),
    "largest_displacement": _column("The largest distance that a volume was moved back", "mm"),
    "uncorrected_fraction": _column("The share of volumes whose motion could not be corrected"),
    "dropped_slices": _column("Slices of single volumes that lost signal, and are in no fit"),
    "dropped_fraction": _column("Their share of all slices of all volumes in the structure"),
    "shot_noise": _column(
        "The relative standard deviation of a whole slice's signal between volumes, beyond "
        "thermal noise, as from pulsation"
    ),
    "clipped_fraction": _column("The share of b=0 values at the top of the scale"),
    "tilt": _column("From the fibres' mean axis to the kit's, or else to the slice normal", "deg"),
    "largest_tilt": _column("The same, in the slice where it is largest", "deg"),
    "coverage": _column("The share of the whole structure that has a value"),
    "mask_offset": _column("From a given mask to the cord that the corrected scan shows", "mm"),
    "fluid_fraction": _column("The share of the mask that is fluid around a cord or a nerve"),
    "warnings": _column("The codes of the scan's warnings, separated by commas"),
    "include": _column("yes or no"),
    "reason": _column("Why the scan is set aside, or why the file of exclusions includes it"),
}
