// Package tokens decides what each client may cache, and whom to ask before that
// changes. It is a plain state machine: no network, disk, clock or mutex.
//
// # Steps
//
// The driver guards a [Table], and every value that it hands out, with one mutex.
// A step is: lock; call the table; queue the replies that carry its grants; take
// [Table.Effects] and queue its messages; unlock. Replies go first, and all that a
// step queues for one client travels in one frame. So a grant always precedes its
// revoke. A message for a session that has no open stream is thrown away, and
// [Table.Reclaim] sends it again.
//
// To wait for a [Waiter], sleep outside the mutex until its Ready reports true,
// and look again whenever it is in [Effects.Woken].
//
// # A stream
//
// Call [Table.Reclaim] for the Renew that ends a stream's reclaim, also with no
// claims: it is what opens a session. Then pass on each [Table.Ack] and
// [Table.Release]. From that step on, ignore the frames of the session's older
// streams, and grant nothing for their requests. After a start, every recorded
// session must have reclaimed or expired before anything but a Commit runs.
// [Table.Expire] and [Table.Close] end a session. After an expiry, trim those of
// [Table.Unchecked] whose stamp is old, as an Acquire does. An inode's stamp is the
// count of expiries at which it was last known to be clean.
//
// # A read
//
//	view := t.Now()
//	read the store
//	poll := t.Probe(session, inode, false)  // not for List
//	wait for poll
//	if t.Changed(view, inode) {             // even if nobody was asked
//		view = t.Now()
//		read the inode again, once
//	}
//	reply := Reply{session, event, view}
//	t.Grant(reply, inode, WantRead), t.GrantName, t.GrantListing
//
// A name that was read under the first view is granted under the first view.
//
// # A mutation
//
//	hold := t.Begin(session)
//	in the transaction, once it is known what will change:
//		t.HoldInode(hold, inode), t.HoldName(hold, dir, name)
//		if !hold.Ready(): cancel the transaction, wait for hold, run it again
//	commit, and learn the outcome
//	reply := Reply{session, event, t.Finish(hold)}
//	t.Grant(reply, ...), t.GrantName(reply, ...)
//
// The mutator keeps its tokens only because it is waiting for the reply. So the
// copies of a mutation run one at a time, and none starts once its stream has ended:
// a later copy may have been refused.
//
// A Commit is the same with [Table.HoldLength], and never waits.
//
// # An Acquire
//
//	request, err := t.Acquire(session, inode, need, write)
//	for {
//		wait for request
//		view := t.Now()
//		read the inode; if that fails for good, t.Cancel(request)
//		if it has a trim record {
//			finish the trim, as a mutation
//			continue
//		}
//		if write && !t.Clean(inode) && its stamp is old {
//			barrier := t.Freeze(inode)
//			wait for barrier
//			read it again, and trim and stamp it if it still needs that
//			t.Thaw(barrier)
//			continue
//		}
//		if write { t.MarkClean(view, inode) }
//		grant, err := t.Deliver(request, Reply{session, event, view})
//		if err != ErrRetry { break }
//	}
//
// # The collector
//
// [Table.Claim] an inode that has no name. If that fails, try again when it is in
// [Effects.Unpinned], and on the next pass. Call [Table.Collected] once its record
// is gone from the store.
package tokens
