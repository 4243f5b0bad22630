package chaos

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/dfs/dfs/integration/chaos/internal/history"
	"github.com/dfs/dfs/integration/chaos/internal/load"
	"github.com/dfs/dfs/integration/internal/rig"
)

// loadCommand, followed by a load.Config, makes the test binary run the load.
const loadCommand = "run-load"

const lease = 10 * time.Second

func runLoad(configText string) error {
	var config load.Config
	if err := json.Unmarshal([]byte(configText), &config); err != nil {
		return err
	}
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM)
	defer stop()
	return load.Run(ctx, config, func() { fmt.Println("msg=ready") })
}

// A client is a machine with a mount, and the programs that use it.
type client struct {
	*machine
	dir     string
	load    *rig.Process
	threads []string

	// exposed lists when faults may have cost it its lease. The last may still be open.
	exposed []history.Loss
}

func (r *run) newClient(options string) *client {
	dir := r.rig.Mkdir("mnt")
	m := r.newMachine(mountRole, "mount", "--key", filepath.Join(r.dir, "client.key"), strings.Join(r.addrs, ","), dir)
	m.Argv = append(m.Argv, "-o", options+",http="+m.httpAddr())
	m.Start()
	return &client{machine: m, dir: dir, load: r.rig.Process(m.name + "-load")}
}

// loadFor returns the command line of a new process of the load on c.
func (r *run) loadFor(c *client, auditRounds int) []string {
	r.loads++
	config := load.Config{
		Mount: c.name, Dir: c.dir, Journals: r.journals, Serial: r.loads, Seed: r.seed, Start: r.began, AuditRounds: auditRounds,
	}
	if auditRounds == 0 {
		config.Pace = r.pace
	}
	c.threads = config.Threads()
	text, err := json.Marshal(config)
	ok(r.t, err)
	return []string{"/proc/self/exe", loadCommand, string(text)}
}

func (r *run) startLoad(c *client) {
	c.load.Argv = r.loadFor(c, 0)
	c.load.Start()
}

// crash kills c's mount, and then its programs.
func (r *run) crash(c *client) {
	const stuckAfter = 20 * time.Second
	r.collectExpiries(c)
	from := history.Now()
	// It may have expired and not yet heard so, if it has not been seen at work since a long fault.
	if open := c.openExposure(); open != nil && open.From.Add(lease/2) < from {
		from = open.From
	}
	_ = c.EndBy(func() { // always "killed"
		c.Signal(syscall.SIGKILL)
		for start := time.Now(); c.Running(); time.Sleep(5 * time.Millisecond) {
			if time.Since(start) > stuckAfter {
				r.t.Errorf("%s hung as it was killed, until umount -f", c.name)
				ok(r.t, unix.Unmount(c.dir, unix.MNT_FORCE|unix.MNT_DETACH))
				return
			}
		}
	})
	c.load.Kill()
	r.losses = append(r.losses, history.Loss{Mount: c.name, From: from, Until: history.Now()})
}

// openExposure returns nil if c has had a rest since its last fault.
func (c *client) openExposure() *history.Loss {
	if n := len(c.exposed); n > 0 && c.exposed[n-1].Until == 0 {
		return &c.exposed[n-1]
	}
	return nil
}

// expose notes that c may lose its lease from now until the next rest.
func (c *client) expose() {
	if c.openExposure() == nil {
		c.exposed = append(c.exposed, history.Loss{Mount: c.name, From: history.Now()})
	}
}

// recovered ends c's exposure, once the lease that it may still have has run out.
func (c *client) recovered() {
	if open := c.openExposure(); open != nil {
		open.Until = history.Now().Add(lease)
	}
}

// exposedSince returns the start of the exposure that c was in at a time, or else that time.
func (c *client) exposedSince(at history.Time) history.Time {
	since := at
	for _, exposed := range c.exposed {
		if exposed.Until == 0 || at <= exposed.Until {
			since = min(since, exposed.From)
		}
	}
	return since
}

var expiryLine = regexp.MustCompile(`(?m)^time=(\S+) .*msg="the lease expired`)

// collectExpiries makes a loss of each expiry that c's latest process has logged.
// One that no fault explains fails the run: other faults must cost only a pause.
func (r *run) collectExpiries(c *client) {
	// Calls that start this soon after the line may still meet the old epoch.
	const aftermath = time.Second
	for _, match := range expiryLine.FindAllSubmatch(c.Log(), -1) {
		logged, err := time.Parse(time.RFC3339, string(match[1]))
		ok(r.t, err)
		at := history.Now().Add(-time.Since(logged))
		loss := history.Loss{Mount: c.name, From: c.exposedSince(at), Until: at.Add(aftermath)}
		if loss.From == at {
			r.t.Errorf("%s expired at %s, when nothing kept it from the meta servers", c.name, match[1])
		}
		r.losses = append(r.losses, loss)
		r.expiries++
	}
}

// awaitProgress waits until every thread of the load has finished a call that began after now.
func (r *run) awaitProgress() {
	// A call has two lines: the end of one that is running, then a whole one.
	const lines = 3
	sizes := map[string]int64{}
	for _, c := range r.clients {
		for _, thread := range c.threads {
			path := history.JournalPath(r.journals, thread)
			info, err := os.Stat(path)
			ok(r.t, err)
			sizes[path] = info.Size()
		}
	}
	for path, size := range sizes {
		journal, err := os.Open(path)
		ok(r.t, err)
		added := make([]byte, 4<<10)
		r.rig.Eventually("the load to go on", func() error {
			if n, _ := journal.ReadAt(added, size); strings.Count(string(added[:n]), "\n") < lines {
				return fmt.Errorf("%s hangs", filepath.Base(path))
			}
			return nil
		})
		ok(r.t, journal.Close())
	}
}
