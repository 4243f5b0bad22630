package fuse

import (
	"errors"
	"fmt"
	"runtime"
	"slices"
	"strings"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/dfs/dfs/fuse/internal/vfs"
)

// The kernel looks up both names of a rename, and goes wrong if one of them leads
// to an inode that it knows under a name which another mount has moved it from:
//
//   - If that is the source's name, it sees two links to one file and returns success
//     without asking us. Two callers then think that they have moved the file.
//   - If it is a folder from another parent, it cannot bring its own tree up to date
//     under the rename's locks, and fails with ESTALE.
//
// So a rename is shown such an inode as a stand-in: a node that no other name has,
// and that lasts for this one call. The server goes by names, and so decides.

// A stand-in's node is the inode's id, under a flag and a number that tells it from others.
const (
	standInFlag  = 1 << 63
	standInShift = 56
	standInInode = 1<<standInShift - 1
)

// standIn replaces the answer to a lookup, if that needs it.
func (r *rawFS) standIn(c *call, name string, e vfs.Entry, out *fuse.EntryOut) {
	if !e.Elsewhere || e.Inode > standInInode || !isRenaming(c.pid, name) || !r.client.HasMoved(c, e.Inode) {
		return
	}
	r.client.Forget(e.Inode, 1)
	out.NodeId = standInFlag | r.standIns.Add(1)<<standInShift | uint64(e.Inode)
	out.SetEntryTimeout(0)
	out.SetAttrTimeout(time.Minute) // Nothing reaches it after the call.
}

// pathArguments says which arguments of a system call are the paths of a rename.
func pathArguments(call int) []int {
	switch arch := runtime.GOARCH; {
	case call == unix.SYS_RENAMEAT2, arch == "amd64" && call == 264, arch == "arm64" && call == 38:
		return []int{1, 3}
	case arch == "amd64" && call == 82:
		return []int{0, 1}
	}
	return nil
}

// isRenaming reports whether a thread that waits for us does so in a rename, with
// name at the end of a path and nowhere on the way. It takes the right to trace it.
func isRenaming(thread uint32, name string) bool {
	dir := fmt.Sprint("/proc/", thread)
	call, err := currentCall(dir)
	for start := time.Now(); errors.Is(err, errAwake) && time.Since(start) < time.Second; call, err = currentCall(dir) {
		time.Sleep(50 * time.Microsecond)
	}
	if err != nil {
		return false
	}
	found := false
	for _, i := range pathArguments(call.number) {
		way := strings.Split(strings.TrimRight(stringAt(thread, call.arguments[i]), "/"), "/")
		if slices.Contains(way[:len(way)-1], name) {
			return false
		}
		found = found || way[len(way)-1] == name
	}
	return found
}
