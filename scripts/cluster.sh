# Sourced by the measuring scripts. It builds, and starts three nodes on loopback with the array `flags`.
# They end with the script.
unset "${!LOGGOS_@}"
cargo build --quiet --release -p loggos-server -p loadgen
bin=$PWD/target/release dir=$(mktemp -d -p "${TMPDIR:-/var/tmp}") port=$((20000 + RANDOM % 9000)) pids=() load_pid=
trap 'kill -9 "${pids[@]}" $load_pid 2>/dev/null || true; sleep 0.2; rm -rf "$dir"' EXIT
address() { echo "n$1=127.0.0.1:$((port + 300 * $1))"; }
export LOGGOS_CLUSTER=$(address 1),$(address 2),$(address 3) LOGGOS_CERTS=$dir/certs
"$bin/loggos" certs "$LOGGOS_CERTS" n1 n2 n3 n4 n5 n6 2>/dev/null

start() { "$bin/loggos" serve --name "n$1" --dir "$dir/n$1" --supervised "${flags[@]}" "${@:2}" <&3 2>>"$dir/n$1.log" & pids[$1]=$!; disown; }
status() { "$bin/loggos" status --json --timeout 300ms 2>/dev/null || true; }
field() { grep -o "\"$1\":[0-9a-z]*" | cut -d: -f2; }
sum() { awk '{ total += $1 } END { print total + 0 }'; }
now() { date +%s.%N; }
since() { awk -v from="$1" -v to="$(now)" 'BEGIN { printf "%.2f", to - from }'; }
memory() { awk -v key="$2:" '$1 == key { printf "%d", $2 / 1024 }' "/proc/${pids[$1]}/status"; }
each() { for node in 1 2 3; do printf ' %5s' "$("$1" $node "${@:2}")"; done; }
disk() { du -sm "$dir/n$1" 2>/dev/null | cut -f1; }
rounds() { status | field round | sum; }
# Calls that fail are counted in the result. A run that gives none fails the script.
load() { { "$bin/loadgen" --cluster "$LOGGOS_CLUSTER" --certs "$LOGGOS_CERTS" --json "$@" || true; } | grep .; }
summary() { for name in ops_per_sec p99_us max_us errors; do printf ' %s %s' $name "$(field $name <<<"$1")"; done; }
is_led() { local found; found=$(status); [[ -n $found && $found != *'"leader":null'* ]]; }
# Under load the nodes are asked at different moments, so they never look quite level.
is_level() { local behind; behind=$(status | field behind | tail -n 1); [[ $behind =~ ^[0-9]+$ ]] && ((behind <= $1)) && is_led; }
has_ended() { [[ ! -e /proc/${pids[$1]} ]]; }
has_restarted() { (($(grep -c ' is up: ' "$dir/n$1.log") > 1)); }
await() { for _ in $(seq 6000); do "$@" && return; sleep 0.02; done; echo "gave up waiting for: $*" >&2; exit 1; }

# The nodes read this pipe, and stop when this script's end of it closes.
exec 3< <(while kill -0 $$ 2>/dev/null; do sleep 1; done)
for node in 1 2 3; do start $node; done
await is_level 0
