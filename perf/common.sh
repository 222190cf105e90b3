# shellcheck shell=bash
# What the scripts in this folder share. Source it.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

fail() {
  echo "${0##*/}: $*" >&2
  exit 1
}

# need PROGRAM HOW_TO_GET_IT
need() {
  command -v "$1" >/dev/null || fail "$1 is not installed: $2"
}

# Prints the comment that opens the calling script and exits, if the first argument asks for help.
help_if_asked() {
  if [[ ${1:-} == -h || ${1:-} == --help ]]; then
    sed -n '2,/^[^#]/s/^# \{0,1\}//p' "$0"
    exit 0
  fi
}

# Prints the path of $COOPMINT if that is set, and otherwise of a fresh release build.
coopmint_binary() {
  if [[ -n ${COOPMINT:-} ]]; then
    command -v "$COOPMINT" || fail "COOPMINT is $COOPMINT, which is not a program"
    return
  fi
  (
    cd "$root" &&
      cargo build --release --locked --workspace --bin coopmint >&2 &&
      realpath "${CARGO_TARGET_DIR:-target}/release/coopmint"
  )
}

# start_node BINARY DATA_DIR [FLAG]...
# Starts a regtest node on loopback and waits until it is ready. Sets node_pid.
start_node() {
  local binary=$1 dir=$2
  shift 2
  "$binary" run --chain regtest --data-dir "$dir" --listen 127.0.0.1:0 --rpc-listen 127.0.0.1:0 \
    --block-interval manual --log-level warn "$@" &
  node_pid=$!
  until [[ -f $dir/node.json ]]; do
    kill -0 "$node_pid" 2>/dev/null || fail "the node did not start"
    sleep 0.05
  done
}

# stop PID: ends a process that this script started, if it is still running.
stop() {
  if [[ -n $1 ]] && kill "$1" 2>/dev/null; then
    wait "$1" || true
  fi
}

# json_field NAME: prints a string or a number from the flat JSON object on standard input.
json_field() {
  sed -n "s/.*\"$1\": *\"\{0,1\}\([^\",}]*\).*/\1/p"
}
