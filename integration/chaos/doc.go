// Package chaos is the fault run. Three mounts work on the same files while
// servers and clients are killed, frozen and cut off, and nodes join and leave.
// Afterwards the history of their calls must be one that a local disk could have
// given, but for the unclosed writes of a client that died or expired.
//
// It needs root, and ip, tc, nft, nsenter and unshare on PATH. Beside those of
// package integration, these settings change a run:
//
//	DFS_TEST_DURATION=10m  cause faults for this long
//	DFS_TEST_PACE=50ms     the mean pause before each call of the load
//	DFS_TEST_HISTORY=DIR   judge the history that a failed run left, and run nothing
//
// The seed fixes the faults and each thread's choices, but not their timing.
package chaos
