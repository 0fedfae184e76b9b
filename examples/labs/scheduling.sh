#!/bin/sh
# Lab 2: give the same queue of reads to each scheduler, and show the order and the head's travel.
# Usage: sh examples/labs/scheduling.sh [START CYLINDER...]     The disk has cylinders 0 to 199.
set -e
[ $# -gt 0 ] || set -- 53 98 183 37 122 14 124 65 67
start=$1
shift

for scheduler in ${SCHEDULERS:-fcfs sstf look scan c-look c-scan}; do
    # The first read takes the head to its start. `queue` then hands over the others all at once.
    served=$(platterfs disk --temp --geometry 200x16 --scheduler "$scheduler" \
        -e -c "R $start 0" -c "queue $*") || { echo "$served"; exit 1; }
    echo "$served" | awk -v name="$scheduler" '
        /^[0-9]+:/ { order = order " " ($1 + 0) }
        /^total/   { printf "%-7s travels %3d:%s\n", name, $2, order }'
done
