#!/bin/sh
# Counts bytes for the scenarios about metered links. The figures go to the file $RESULTS.
set -eu

# What the interface has received and sent.
interface() { sed -n 's/^ *eth0: *//p' /proc/net/dev | awk '{ print $1, $9 }'; }
crossed() { interface | awk '{ print $1 + $2 }'; }
sent() { interface | awk '{ print $2 }'; }
counted() {
    packmule link --json | grep -Eo '"(sent|received)":[0-9]+' | awk -F: '{ sum += $2 } END { print sum + 0 }'
}
since() { echo $(($($1) - $(cat "$PACKMULE_HOME.$1"))); }
note() { echo "$*" | tee -a "${RESULTS:-/dev/null}"; }

case $1 in
mark)
    for count in crossed sent counted; do $count >"$PACKMULE_HOME.$count"; done
    ;;
# at-most crossed|sent BYTES WHAT
at-most)
    bytes=$(since "$2")
    note "$4: $bytes bytes $2, and the link counted $(since counted) both ways"
    [ "$bytes" -le "$3" ]
    ;;
count-is-true)
    miss=$(($(since counted) - $(since crossed)))
    [ $((20 * ${miss#-})) -le "$(since crossed)" ]
    ;;
# The S3 server runs until the station has stored $2 packs in it.
bucket)
    if [ "$DEVICE" = cloud ]; then
        mkdir -p server/team
        "${PACKMULE_RCLONE:-rclone}" serve s3 --config "" --addr :9000 --auth-key lab,lab server &
        until [ -e "$FILES/stored" ]; do sleep 1; done
    else
        until packmule status --json | grep -q "\"packs_stored\":$2,"; do sleep 1; done
        touch "$FILES/stored"
    fi
    ;;
esac
