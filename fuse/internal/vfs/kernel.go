package vfs

import (
	"context"
	"time"

	"github.com/dfs/dfs/internal/dfs"
	"github.com/dfs/dfs/internal/wire"
)

// A Kernel keeps what a mount lends it, until it is withdrawn. Its methods are
// called without the mutex.
type Kernel interface {
	// DropAttr never waits for the mount. It reports whether the kernel has the inode.
	DropAttr(dfs.InodeID) bool

	// DropPages waits for unanswered reads of those pages, and makes the kernel
	// write back the ones that were changed through a mapping.
	DropPages(dfs.InodeID, dfs.Span)

	// RaiseSize makes the kernel's length of a file at least size. It waits for
	// an unanswered read of the last page.
	RaiseSize(id dfs.InodeID, size uint64)

	// BeginRaise is RaiseSize for the caller who has yet to answer that read. It
	// returns once the length is in effect.
	BeginRaise(id dfs.InodeID, size uint64)

	// LowerSize tries to make the kernel's length of a file at most size, and
	// reports whether it is. It waits for Glance. An error says that it cannot try.
	LowerSize(id dfs.InodeID, size uint64) (bool, error)

	// DropName waits for every unanswered call in that folder.
	DropName(dir dfs.InodeID, name string)

	// Prune asks the kernel to forget inodes that nothing is using, and reports
	// whether it knows how.
	Prune([]dfs.InodeID) bool
}

// KernelConfig says what the kernel may keep.
type KernelConfig struct {
	Kernel Kernel

	// NameLifetime bounds how long a change on another mount can be kept waiting
	// by a name that cannot be withdrawn. With zero, names are not lent.
	NameLifetime time.Duration

	// Dataset lends names and attributes without regard to the lease. The mount
	// must be read-only, so that withdrawals never wait for one of its changes.
	Dataset bool

	// ReadsAhead says that the kernel reads far enough ahead by itself.
	ReadsAhead bool
}

type kernelState struct {
	KernelConfig
	purges  int           // under way
	purged  chan struct{} // non-nil during a purge
	pruning bool
	loans   uint32 // of attributes so far
}

const (
	datasetLifetime = 30 * 24 * time.Hour

	// replyPatience is how long a reply may take to have effect in the kernel,
	// where the caller has to be scheduled first.
	replyPatience = 10 * time.Second
)

// Attach starts lending to a kernel.
func (fs *FS) Attach(cfg KernelConfig) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	fs.kernel.KernelConfig = cfg
}

// lifetime is the longest that anything can be lent for now. A frozen client
// withdraws nothing, so it ends with the lease.
func (fs *FS) lifetime() time.Duration {
	lease := fs.session.Lease()
	switch {
	case fs.kernel.Kernel == nil || fs.kernel.purged != nil || lease <= 0 || fs.closing:
		return 0
	case fs.kernel.Dataset:
		fs.suspended = false // A lapse has this to withdraw.
		return datasetLifetime
	}
	return lease
}

func (fs *FS) lendAttr(n *node, state *wire.InodeState) Attr {
	a := n.attr(state)
	n.tell(a.Size)
	n.overtakeReads()
	if n.current() {
		if a.Lifetime = fs.lifetime(); a.Lifetime > 0 {
			fs.noteAttrLoan(n)
		}
	}
	return a
}

// noteAttrLoan numbers a loan, so that a withdrawal that began before it, however
// long ago, does not take it for the one that it has ended.
func (fs *FS) noteAttrLoan(n *node) {
	fs.kernel.loans = max(fs.kernel.loans+1, 1)
	n.attrLent = fs.kernel.loans
}

// withdrawAttr waits until the kernel has let go of n's attributes.
func (fs *FS) withdrawAttr(n *node) {
	if n.file != nil && n.attrLent != 0 {
		fs.awaitShortAnswers(n.file)
	}
	lent := n.attrLent
	for start, pause := time.Now(), 20*time.Microsecond; n.attrLent != 0; pause = min(2*pause, 10*time.Millisecond) {
		kernel := fs.kernel.Kernel
		fs.mu.Unlock()
		found := kernel.DropAttr(n.id)
		if !found {
			// Either it is about to forget the inode, or it has yet to act on the
			// reply that brings it, attributes and all.
			time.Sleep(pause)
		}
		fs.mu.Lock()
		n.overtakeReads()
		if found || time.Since(start) > replyPatience || fs.running.Err() != nil {
			break
		}
	}
	if n.attrLent == lent {
		n.attrLent = 0
	}
}

// kernelForgot notes that the kernel has nothing left of n.
func (fs *FS) kernelForgot(n *node) {
	n.attrLent, n.namesLent = 0, nil
	if n.file != nil {
		n.file.paged = nil
	}
	if dir := fs.peek(n.parent); dir != nil {
		dir.namesLent.forget(n.name, n.id)
	}
}

// purge runs a withdrawal of everything, during which nothing new is lent.
func (fs *FS) purge(withdraw func()) {
	k := &fs.kernel
	if k.Kernel == nil {
		return
	}
	if k.purges++; k.purges == 1 {
		k.purged = make(chan struct{})
	}
	go func() {
		fs.mu.Lock()
		defer fs.mu.Unlock()
		withdraw()
		if k.purges--; k.purges == 0 {
			close(k.purged)
			k.purged = nil
		}
	}()
}

func (fs *FS) awaitPurge(ctx context.Context) error {
	for fs.kernel.purged != nil {
		if err := fs.wait(ctx, fs.kernel.purged); err != nil {
			return err
		}
	}
	return nil
}
