# shellcheck shell=sh
# One stage of rivals.toml on one device.
#
# idle: only the report is queued.
# busy: 16,500 tiny files (Syncthing) or 5 MB of bulk (NNCP) were queued before it.
# stock: as idle, with NNCP's own timeout of 10 s, which the other cases raise.
set -eu
LIMIT=600
pair=${DEVICE%-*} end=${DEVICE##*-} program=${DEVICE%%-*}
own=$FILES/$DEVICE other=$FILES/$pair-$((3 - end))
host=$(ip -4 -o address show eth0 | sed 's/.*inet [0-9.]*\.\([0-9]*\)\/.*/\1/')
peer=10.77.0.$((host + 3 - 2 * end))
mkdir -p "$own/in" && cd "$own"
export HOME="$own" STMONITORED=1
case $pair in *-idle | *-busy) export NNCPDEADLINE=$LIMIT ;; esac

syncthing_keys() {
    syncthing generate --home=. --no-default-folder
    syncthing serve --home=. --device-id >id
}

syncthing_config() {
    cat >config.xml <<END
<configuration version="36">
<folder id="in" path="$own/in" fsWatcherEnabled="false" order="newestFirst">
<device id="$(cat id)"/><device id="$(cat "$other/id")"/></folder>
<device id="$(cat "$other/id")"><address>$1</address></device>
<gui enabled="true"><address>127.0.0.1:8384</address><apikey>lab</apikey></gui>
<options><urAccepted>-1</urAccepted><listenAddress>$2</listenAddress>
$(for option in globalAnnounceEnabled localAnnounceEnabled relaysEnabled natEnabled crashReportingEnabled; do
        echo "<$option>false</$option>"
    done)
</options></configuration>
END
}

syncthing_scan() {
    until curl -sf --noproxy '*' -X POST -H X-API-Key:lab 'http://127.0.0.1:8384/rest/db/scan?folder=in'; do
        sleep 1
    done
}

# The files are scanned while the peer cannot be reached, so that the race has only the sending.
syncthing_queue() {
    mkdir in/.stfolder
    if [ "$end" = 1 ]; then
        syncthing_config dynamic tcp://127.0.0.1:22000
        case $pair in *-busy) cp -rl "$FILES/notes" in ;; esac
        syncthing serve --home=. --no-browser --no-restart >log 2>&1 &
        syncthing_scan
        cp "$FILES/report" in
        syncthing_scan
        kill $! && wait
    fi
    # Only the sender dials, so that two handshakes do not share the link.
    [ "$end" = 1 ] && address=tcp://$peer:22000 || address=dynamic
    syncthing_config "$address" tcp://0.0.0.0:22000
}

syncthing_start() {
    syncthing serve --home=. --no-browser --no-restart >log 2>&1 &
}

nncp_keys() {
    nncp-cfgnew -nocomments | grep -E '^ *(id|exch|sign|noise)(pub|prv)?: ' | awk '!seen[$1]++' >keys
}

nncp_queue() {
    mkdir spool
    cat >config <<END
{
spool: $own/spool
log: $own/log
self: {
$(cat keys)
}
neigh: {
self: {
$(grep -v prv: keys)
}
peer: {
$(grep -v prv: "$other/keys")
incoming: $own/in
}
}
}
END
    if [ "$end" = 1 ]; then
        case $pair in *-busy) nncp-file -cfg config -quiet -nice BULK "$FILES/video" peer: ;; esac
        nncp-file -cfg config -quiet -nice FLASH "$FILES/report" peer:
    fi
}

nncp_start() {
    if [ "$end" = 1 ]; then
        while :; do nncp-call -cfg config -quiet -onlinedeadline $LIMIT peer "$peer:5400" || sleep 1; done >calls 2>&1 &
    else
        nncp-daemon -cfg config -quiet -bind 0.0.0.0:5400 >calls 2>&1 &
        while sleep 1; do nncp-toss -cfg config -quiet; done >tosses 2>&1 &
    fi
}

# The receiver is listening before the clock and the sender start.
race() {
    if [ "$end" = 2 ]; then
        "${program}_start"
        until ss -ltn | grep -qE ':(22000|5400) '; do sleep 0.2; done
        touch listening
        until [ -e "$other/done" ]; do sleep 1; done
        return
    fi
    until [ -e "$other/listening" ]; do sleep 0.2; done
    began=$(date +%s) result="not within $LIMIT s"
    "${program}_start"
    while [ $(($(date +%s) - began)) -lt $LIMIT ]; do
        if cmp -s "$other/in/report" "$FILES/report"; then
            result="$(($(date +%s) - began)) s"
            break
        fi
        sleep 1
    done
    echo "$pair: $result" >>"$RESULTS"
    touch "done"
}

: "${RESULTS:?name a file for the results}"
if [ "$1" = race ]; then race; else "${program}_$1"; fi
