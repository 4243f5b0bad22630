package tokens

import (
	"errors"
	"iter"
	"maps"
	"slices"

	"github.com/dfs/dfs/internal/dfs"
)

// A task is one request's goroutine in the driver. It holds the mutex except in
// pause and wait, where anything else may happen.
type task struct {
	resume func() (struct{}, bool)
	stop   func()
	yield  func(struct{}) bool
	asleep Waiter
	done   bool
}

var errStopped = errors.New("the server has stopped")

func (t *task) pause() {
	if !t.yield(struct{}{}) {
		panic(errStopped)
	}
}

func (t *task) wait(w Waiter) {
	for !w.Ready() {
		t.asleep = w
		t.pause()
	}
}

func (w *world) spawn(body func(*task)) {
	t := &task{}
	t.resume, t.stop = iter.Pull(func(yield func(struct{}) bool) {
		defer func() {
			if r := recover(); r != nil && r != any(errStopped) {
				panic(r)
			}
		}()
		t.yield = yield
		body(t)
	})
	w.tasks = append(w.tasks, t)
}

func (w *world) stopTasks() {
	for _, t := range w.tasks {
		t.stop()
	}
	w.tasks, w.queue = nil, nil
}

func (w *world) awake() []*task {
	return slices.DeleteFunc(slices.Clone(w.tasks), func(t *task) bool { return t.asleep != nil })
}

func (w *world) run(t *task) {
	if _, more := t.resume(); !more {
		t.done = true
		w.tasks = slices.DeleteFunc(w.tasks, func(t *task) bool { return t.done })
	}
	w.flush()
}

// flush ends a step.
func (w *world) flush() {
	effects := w.table.Effects()
	for _, m := range effects.Messages {
		if c := w.clients[m.To.Client-1]; c.session == m.To {
			c.push(func() { c.todo = append(c.todo, m.Event) })
		}
	}
	for _, t := range w.tasks {
		if slices.Contains(effects.Woken, t.asleep) {
			t.asleep = nil
		}
	}
}

// A stream is where a request came from.
type stream struct {
	*client
	session dfs.Session
	number  int
}

func (s stream) open() bool { return s.number == s.stream }

func (s stream) reply(v View) Reply { return Reply{s.session, s.sent + 1, v} }

// read takes time on both sides of the moment at which it sees the store.
func (w *world) read(t *task, id dfs.InodeID) (v View, r record, found bool) {
	v = w.table.Now()
	t.pause()
	if stored := w.records[id]; stored != nil {
		r, found = *stored, true
	}
	t.pause()
	return v, r, found
}

func (w *world) getAttr(t *task, s stream, id dfs.InodeID, done func(length uint64)) {
	for {
		view, r, found := w.read(t, id)
		poll := w.table.Probe(s.session, id, false)
		t.wait(poll)
		if w.table.Changed(view, id) {
			view, r, found = w.read(t, id)
		}
		if !found || !s.open() {
			return
		}
		want := WantRead
		if id == simDir || r.length%2 == 1 {
			want = WantAttr
		}
		g, err := w.table.Grant(s.reply(view), id, want)
		if err == nil {
			if poll.Others() != nil {
				w.tally["probed"]++
			}
			s.push(func() {
				s.learn(id, r, g)
				done(max(r.length, poll.Others().GetSize()))
			})
		}
		if !errors.Is(err, ErrRetry) {
			return
		}
	}
}

// lookup reads one name, or with none lists the folder.
func (w *world) lookup(t *task, s stream, name string) {
	view := w.table.Now()
	t.pause()
	found := maps.Clone(w.names)
	t.pause()
	switch {
	case !s.open():
	case name == "" && w.table.GrantListing(s.reply(view), simDir):
		s.push(func() {
			for _, name := range simNames {
				s.learnName(name, found[name])
			}
		})
	case name != "" && w.table.GrantName(s.reply(view), simDir, name):
		s.push(func() { s.learnName(name, found[name]) })
	}
}

// A mutation changes an inode, and with a name also that name in it.
type mutation struct {
	inode            dfs.InodeID
	name             string
	create, remote   bool
	running, applied bool
}

func (w *world) mutate(t *task, s stream, m *mutation) {
	for m.running { // on an older stream
		t.pause()
	}
	if !s.open() {
		return
	}
	if m.applied {
		s.push(func() { s.answered(m) })
		return
	}
	m.running = true
	begin := w.table.Begin
	if m.remote {
		begin = w.table.BeginRemote
	}
	hold := begin(s.session)
	t.pause()
	if m.name != "" {
		w.table.HoldName(hold, m.inode, m.name)
		t.pause()
	}
	w.table.HoldInode(hold, m.inode)
	var r record
	var entry uint64
	if w.pick(10) > 0 { // or else it fails without waiting
		t.wait(hold)
		t.pause()
		r, entry = w.apply(m)
		t.pause()
	}
	view := w.table.Finish(hold)
	m.running = false
	if !s.open() {
		return
	}
	if !m.applied || m.remote {
		s.push(func() { s.answered(m) })
		return
	}
	want := WantAttr
	if m.create {
		want = WantNewFile
	}
	g, err := w.table.Grant(s.reply(view), m.inode, want)
	cached := m.name != "" && w.table.GrantName(s.reply(view), m.inode, m.name)
	s.push(func() {
		s.answered(m)
		if err == nil {
			s.learn(m.inode, r, g)
		}
		if cached {
			s.learnName(m.name, entry)
		}
	})
}

func (w *world) apply(m *mutation) (record, uint64) {
	if slot := slices.Index(w.files[:], 0); m.create && slot >= 0 {
		w.files[slot] = m.inode
		w.records[m.inode] = &record{stamp: w.expiries}
	}
	r := w.records[m.inode]
	if r == nil {
		return record{}, 0
	}
	m.applied = true
	r.attr = w.next()
	if m.name != "" {
		w.names[m.name] = r.attr
	}
	return *r, r.attr
}

func (w *world) commit(t *task, s stream, id dfs.InodeID, written [simPages]uint64, done func()) {
	hold := w.table.Begin(s.session)
	w.table.HoldLength(hold, id)
	t.pause()
	var r record
	if stored := w.records[id]; stored != nil && s.session == s.client.session {
		for page, write := range written {
			stored.pages[page] = max(stored.pages[page], write)
			stored.length = max(stored.length, write)
		}
		r = *stored
	}
	t.pause()
	view := w.table.Finish(hold)
	if s.open() {
		g, err := w.table.Grant(s.reply(view), id, WantAttr)
		s.push(func() {
			done()
			if err == nil {
				s.learn(id, r, g)
			}
		})
	}
}

type acquisition struct {
	stream
	inode dfs.InodeID
	need  dfs.Span
	write bool
}

func (w *world) acquire(t *task, a *acquisition, done func()) {
	if !a.open() {
		return
	}
	request, err := w.table.Acquire(a.session, a.inode, a.need, a.write)
	if err != nil {
		w.t.Fatalf("acquire on a pinned inode: %v", err)
	}
	w.queue = append(w.queue, a)
	defer func() {
		w.queue = slices.DeleteFunc(w.queue, func(other *acquisition) bool { return other == a })
	}()
	for {
		t.wait(request)
		view, r, _ := w.read(t, a.inode)
		if a.open() && a.write && !w.table.Clean(a.inode) && r.stamp < w.expiries {
			w.trim(t, a.inode)
			continue
		}
		if a.open() && a.write {
			w.table.MarkClean(view, a.inode)
		}
		g, err := w.table.Deliver(request, a.reply(view))
		if errors.Is(err, ErrRetry) {
			continue
		}
		if (err == nil) != a.open() {
			w.t.Fatalf("deliver on a stream that is open=%v: %v", a.open(), err)
		}
		if err == nil {
			w.checkDelivery(a, g)
			a.push(func() {
				a.learn(a.inode, r, g)
				done()
			})
		}
		return
	}
}

func (w *world) checkDelivery(a *acquisition, g Grant) {
	w.tally["delivery"]++
	span := g.Read
	if a.write {
		span = g.Write
	}
	if !span.Contains(a.need) || span != span.RoundOut(dfs.PageSize) {
		w.t.Fatalf("granted %+v for %v", g, a.need)
	}
	if a.write && w.records[a.inode].junk {
		w.t.Fatalf("inode %d is granted for writing over a dead writer's bytes", a.inode)
	}
	for _, earlier := range w.queue[:slices.Index(w.queue, a)] {
		if earlier.open() && earlier.inode == a.inode && earlier.session != a.session &&
			(earlier.write || a.write) && earlier.need.Overlaps(span) {
			w.t.Fatalf("grant of %v passes an earlier request for %v", span, earlier.need)
		}
	}
}

func (w *world) trim(t *task, id dfs.InodeID) {
	barrier := w.table.Freeze(id)
	t.wait(barrier)
	stamp := w.expiries
	t.pause()
	for _, c := range w.clients {
		if held := c.cache[id]; held != nil && len(held.read) > 0 {
			w.t.Fatalf("%v caches inode %d behind a barrier", c.session, id)
		}
	}
	if r := w.records[id]; r != nil {
		w.tally["trim"]++
		r.junk, r.stamp = false, stamp
	}
	w.table.Thaw(barrier)
}

func (w *world) collect() {
	for _, id := range sortedIDs(w.orphans) {
		if !w.table.Claim(id) {
			continue
		}
		w.spawn(func(t *task) {
			w.tally["collected"]++
			delete(w.records, id)
			delete(w.orphans, id)
			t.pause()
			w.table.Collected(id)
		})
	}
	w.flush()
}
