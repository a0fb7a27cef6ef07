#!/bin/sh
# The commands of job-by-mule.toml. Its figures go to the file $RESULTS.
set -eu

# What the interface has received and sent.
traffic() { sed -n 's/^ *eth0: *//p' /proc/net/dev | awk '{ print $1 + $9 }'; }
size() { cat "$@" | wc -c; }

case $1 in
offer)
    cat >>"$PACKMULE_HOME/config.toml" <<'END'
[task.thumbnail]
run = ["convert", "{in}", "-thumbnail", "256x256", "{out}"]
suffix = ".jpg"
END
    ;;
photograph)
    mkdir "$FILES/photos"
    for n in $(seq 20); do
        convert -seed "$n" -size 1000x300 plasma: -scale 400% -crop 800x600 +repage -quality 95 "$FILES/photos/$n-%d.jpg"
    done
    ;;
# Whatever the mule exchanges with the base has crossed, or will.
arrive) traffic >mark ;;
leave) echo $(($(traffic) - $(cat mark))) >>"$FILES/visits" ;;
check)
    packmule get /thumbnails got --wait 0s
    [ "$(identify got/*.jpg | grep -c ' JPEG 256x192 ')" = 200 ]
    convert "$FILES/photos/7-3.jpg" -thumbnail 256x256 expected.jpg
    cmp expected.jpg got/7-3.jpg.jpg
    ;;
count)
    crossed=$(awk '{ sum += $1 } END { print sum }' "$FILES/visits")
    results=$(size got/*)
    log=$(size "$PACKMULE_HOME/log")
    echo "$crossed bytes crossed, for $results of results, $log of log and $(size "$FILES"/photos/*) of pictures" |
        tee -a "${RESULTS:-/dev/null}"
    [ "$crossed" -lt $((2 * results + log)) ]
    ;;
esac
