package chaos

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/dfs/dfs/integration/chaos/internal/history"
	"github.com/dfs/dfs/integration/chaos/internal/load"
	"github.com/dfs/dfs/integration/internal/rig"
)

func TestMain(m *testing.M) {
	if len(os.Args) != 3 || os.Args[1] != loadCommand {
		os.Exit(rig.Main(m))
	}
	if err := runLoad(os.Args[2]); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

// A run is a cluster, its clients, and the record of what was done to them.
type run struct {
	*cluster
	clients []*client

	seed           uint64
	random         *rand.Rand
	duration, pace time.Duration
	began          history.Time

	journals string   // the folder of the history
	log      *os.File // of faults
	loads    int      // processes of the load so far
	frozen   []*machine

	losses          []history.Loss
	faults          map[string]int
	expiries        int
	longestRecovery time.Duration
	usage           usage
}

func TestFaultRun(t *testing.T) {
	if dir := os.Getenv("DFS_TEST_HISTORY"); dir != "" {
		judge(t, dir)
		return
	}
	for _, program := range []string{"ip", "tc", "nft", "nsenter", "unshare"} {
		if _, err := exec.LookPath(program); err != nil {
			unavailable(t, program+" is not on PATH")
		}
	}
	duration := setting(t, "DFS_TEST_DURATION", time.Duration(rig.Size(15, 90))*time.Second, time.ParseDuration)
	rig.TestWithin(t, duration+duration/4+6*time.Minute, func(t *testing.T, rg *rig.Rig) {
		if !rig.Namespaced() {
			unavailable(t, "only root can give the test its own mounts and network")
		}
		r := newRun(t, rg, duration)
		r.startClients()
		r.causeFaults()
		r.finish()
		r.report(judge(t, r.journals))
	})
}

// unavailable skips the test, unless the user has asked for a run.
func unavailable(t *testing.T, why string) {
	if os.Getenv("DFS_TEST_DURATION") != "" {
		t.Fatal(why)
	}
	t.Skip(why)
}

func newRun(t *testing.T, rg *rig.Rig, duration time.Duration) *run {
	logs := filepath.Join(rg.Dir, "logs") // The rig keeps this folder after a failure.
	r := &run{
		seed:     setting(t, "DFS_TEST_SEED", rand.Uint64(), func(text string) (uint64, error) { return strconv.ParseUint(text, 10, 64) }),
		duration: duration, pace: setting(t, "DFS_TEST_PACE", 50*time.Millisecond, time.ParseDuration),
		journals: filepath.Join(logs, "history"), faults: map[string]int{}, usage: usage{},
	}
	r.random = rand.New(rand.NewPCG(r.seed, 0))
	t.Logf("DFS_TEST_SEED=%d", r.seed)
	ok(t, os.Mkdir(r.journals, 0o755))
	var err error
	r.log, err = os.Create(filepath.Join(logs, "faults.log"))
	ok(t, err)
	t.Cleanup(func() {
		ok(t, history.SaveLosses(r.journals, r.losses))
		ok(t, r.log.Close())
		if t.Failed() {
			t.Logf("the seed, the faults, the history and the logs are in %s", logs)
		}
	})
	r.cluster = startCluster(t, rg)
	r.note("DFS_TEST_SEED=%d", r.seed)
	return r
}

func (r *run) startClients() {
	for _, options := range []string{"defaults", "name-cache=0", "cache-size=16M"} {
		r.clients = append(r.clients, r.newClient(options))
	}
	for _, folder := range load.Folders {
		r.rig.Run("mkdir", filepath.Join(r.clients[0].dir, folder))
	}
	r.began = history.Now()
	for _, c := range r.clients {
		r.startLoad(c)
	}
	r.rest()
}

func (r *run) remaining() time.Duration { return r.duration - time.Duration(history.Now()-r.began) }

func (r *run) causeFaults() {
	for storms := 0; storms == 0 || r.remaining() > 0; storms++ {
		if storms%4 == 1 {
			r.reshape()
		}
		r.storm()
		// Without a rest the next storm hits the recovery from this one.
		if r.random.IntN(3) > 0 {
			r.rest()
			r.pause(time.Second, 3*time.Second)
		}
	}
	r.rest()
}

// finish stops the load, crashes everything, and reads what is left through a
// new mount, which has no cache to hide a loss.
func (r *run) finish() {
	r.note("finish")
	for _, c := range r.clients {
		c.load.Stop()
	}
	rounds := int(time.Duration(history.Now()-r.began)/load.RoundTime) + 1
	r.finishDrain()
	r.waitHealthy()
	// A restart would bring replicas that differ into line.
	r.rig.Eventually("identical replicas", r.compareReplicas)
	for _, c := range r.clients {
		r.collectExpiries(c)
	}
	for _, m := range r.machines() {
		m.Kill()
	}
	r.start()

	r.note("audit")
	auditor := r.newClient("defaults")
	audit := r.loadFor(auditor, rounds)
	r.rig.Run(audit[0], audit[1:]...)
	r.waitHealthy()
	r.rig.Eventually("identical replicas", r.compareReplicas)
	r.admin("fsck")
	ok(r.t, history.SaveLosses(r.journals, r.losses))
}

// judge fails the test if the history in dir breaks a promise.
func judge(t *testing.T, dir string) history.History {
	const shown = 10
	h, err := history.Load(dir)
	ok(t, err)
	violations := history.Check(h)
	for _, v := range violations[:min(shown, len(violations))] {
		t.Error(v)
	}
	if len(violations) > shown {
		t.Errorf("and %d more violations", len(violations)-shown)
	}
	return h
}

func (r *run) report(h history.History) {
	var text strings.Builder
	calls, failed := map[string]int{}, 0
	for _, op := range h.Ops {
		calls[string(op.Kind)]++
		if op.Failed() {
			failed++
		}
	}
	fmt.Fprintf(&text, "faults: %s\ncalls: %s\n", tally(r.faults), tally(calls))
	fmt.Fprintf(&text, "expired leases: %d; calls that failed or were killed: %d\n", r.expiries, failed)
	fmt.Fprintf(&text, "longest wait for the load after a repair: %v\n", r.longestRecovery.Round(100*time.Millisecond))
	r.usage.print(&text)
	r.t.Log("\n" + text.String())
}

func tally(counts map[string]int) string {
	total, parts := 0, []string{}
	for _, name := range slices.Sorted(maps.Keys(counts)) {
		total += counts[name]
		parts = append(parts, fmt.Sprint(name, " ", counts[name]))
	}
	return fmt.Sprintf("%d (%s)", total, strings.Join(parts, ", "))
}

func setting[V any](t *testing.T, name string, usual V, parse func(string) (V, error)) V {
	text := os.Getenv(name)
	if text == "" {
		return usual
	}
	value, err := parse(text)
	if err != nil {
		t.Fatalf("%s: %v", name, err)
	}
	return value
}

func ok(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
