#!/usr/bin/env bash
# Submit one array task for each subject, and a group job that waits for them all.
#
#     deploy/slurm-array.sh BIDS_DIR OUTPUT_DIR [dwiplan flags]
#
# DWIPLAN is the command to run (default: dwiplan), such as "apptainer run dwiplan.sif".
# SBATCH_ARGS adds to, or overrides, the resources below, such as "--partition=short --mem=8G".
#
#SBATCH --cpus-per-task=2
#SBATCH --time=01:00:00
set -euo pipefail
read -ra dwiplan <<< "${DWIPLAN:-dwiplan}"
read -ra resources <<< "${SBATCH_ARGS:-}"
# Slurm refuses --mem beside --mem-per-cpu, so ours is asked for only if the user asks for none.
[[ " ${SBATCH_ARGS:-}" == *" --mem"* ]] || resources+=(--mem=4G)

case "${1:-}" in
--array-task)
    subject=$(sed -n "${SLURM_ARRAY_TASK_ID}p" "$2")
    exec "${dwiplan[@]}" "$3" "$4" participant "${@:5}" \
        --participant-label "$subject" --nprocs "${SLURM_CPUS_PER_TASK:-1}"
    ;;
--group-job)
    exec "${dwiplan[@]}" "$2" "$3" group "${@:4}"
    ;;
esac

if (($# < 2)); then
    echo "usage: $0 BIDS_DIR OUTPUT_DIR [dwiplan flags]" >&2
    exit 64
fi
shopt -s nullglob
subjects=("$1"/sub-*/)
if ((${#subjects[@]} == 0)); then
    echo "$1: it holds no subject; check the path" >&2
    exit 18
fi
bids=$(realpath "$1") output=$(realpath -m "$2")
mkdir -p "$output/logs"
# Tasks read a fixed list, as subjects may be added while they wait.
list=$(mktemp "$output/logs/subjects-XXXXXX.txt")
basename -a "${subjects[@]}" > "$list"

submit() { sbatch --parsable --export=ALL "${resources[@]}" "$@" | cut -d ';' -f 1; }
array=$(submit --job-name=dwiplan --array="1-${#subjects[@]}" \
    --output="$output/logs/slurm-%A_%a.out" "$0" --array-task "$list" "$bids" "$output" "${@:3}")
# afterany: the group report names the subjects that failed.
group=$(submit --job-name=dwiplan-group --dependency="afterany:$array" --cpus-per-task=1 \
    --output="$output/logs/slurm-%j.out" "$0" --group-job "$bids" "$output" "${@:3}")
echo "Submitted ${#subjects[@]} subjects as array $array, and the group job $group."
