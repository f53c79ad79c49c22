#!/usr/bin/env bash
# Deletes a folder once a person approves: examples/clear_folder.sh FOLDER
set -u

if [[ $# != 1 || ! -d $1 ]]; then
    echo "usage: $0 FOLDER" >&2
    exit 2
fi
folder=$(cd -- "$1" && pwd) || exit 2
files=$(find "$folder" -type f | wc -l)

# The command is shown on the card, and runs only when approved.
pausegate ask "Delete $folder and its $((files)) files" -- rm -r -- "$folder"
status=$?

case $status in
    0) echo "Deleted." ;;
    77) echo "Refused; nothing was deleted." ;;
    124) echo "Nobody answered; nothing was deleted." ;;
    *) echo "Failed with status $status." >&2 ;;
esac
exit $status
