# side_by_side NAME…: runs these functions at once, and prints the output of each, in order, when it has ended.
# Each stops at its first failure. The others still run to their end, and then this fails.
side_by_side() (
  set -em
  logs=$(mktemp -d)
  # With -m each function has a process group of its own, which an interrupt would not reach.
  trap 'for group in $(jobs -p); do kill -- "-$group" 2>/dev/null || true; done; rm -rf "$logs"' EXIT
  trap 'exit 130' INT TERM
  echo "== Running side by side: $*"
  pids=() failed=()
  for name in "$@"; do
    (
      set +m
      SECONDS=0
      "$name"
      echo "== $name took $SECONDS s"
    ) >"$logs/$name" 2>&1 </dev/null &
    pids+=($!)
  done
  for name in "$@"; do
    wait "${pids[0]}" || failed+=("$name")
    pids=("${pids[@]:1}")
    echo "== $name"
    cat "$logs/$name"
  done
  [ ${#failed[@]} -eq 0 ] || { echo "== Failed: ${failed[*]}"; exit 1; }
)
