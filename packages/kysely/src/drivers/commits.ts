// Counts the answers by which this process may have learnt of a commit: those to a COMMIT, and to any query of the
// caller's, which may commit by itself.
let count = 0

export function noteCommit(): void {
  count++
}

export function commitsSoFar(): number {
  return count
}
