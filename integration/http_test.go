package integration

import (
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/dfs/dfs/integration/internal/rig"
)

// watchedHead starts a head whose processes have HTTP ports, and returns mgmtd's URL.
func watchedHead(r *rig.Rig) (c *rig.Cluster, page string) {
	c = r.Head()
	c.Stop()
	for _, p := range c.Head {
		p.Argv = append(p.Argv, "--http", r.Addr())
	}
	c.Start()
	return c, "http://" + c.Head[0].Argv[len(c.Head[0].Argv)-1] + "/"
}

func get(t *testing.T, url string) string {
	t.Helper()
	body, err := rig.Fetch(http.MethodGet, url)
	ok(t, err)
	return body
}

func contains(text, part string) error {
	if !strings.Contains(text, part) {
		return fmt.Errorf("%q is not in: %.2000s", part, text)
	}
	return nil
}

func TestHTTPPortsShowNoSecretsAndTakeNoChanges(t *testing.T) {
	rig.Test(t, func(t *testing.T, r *rig.Rig) {
		c, page := watchedHead(r)
		node, mount := r.Addr(), r.Addr()
		c.AddNode(r.Mkdir("<b>disk"), "--http", node, "--zone", "<script>")
		m := c.WithNodes(2).Mount("http=" + mount)
		writeFile(t, m.Dir+"/private-name", []byte("private-bytes"))
		wantMissing(t, m.Dir+"/private-missing")
		key, err := os.ReadFile(c.AdminKey)
		ok(t, err)
		secret := regexp.MustCompile(`private|PRIVATE|\.key|` + regexp.QuoteMeta(strings.Fields(string(key[len(key)/2:]))[1]))

		for _, url := range []string{page, "http://" + node + "/", "http://" + mount + "/"} {
			wantEqual(t, url+"healthz", get(t, url+"healthz"), "ok\n")
			for _, path := range []string{"", "metrics", "healthz", "discovery", "debug/pprof/cmdline", "static/"} {
				body, err := rig.Fetch(http.MethodGet, url+path)
				if strings.HasSuffix(path, "cmdline") && err == nil || secret.MatchString(body) {
					t.Errorf("%s%s shows %q", url, path, secret.FindString(body))
				}
				_, err = rig.Fetch(http.MethodPost, url+path)
				ok(t, contains(fmt.Sprint(err), "405"))
			}
		}
		r.Eventually("the names as text", func() error {
			html := get(t, page)
			return errors.Join(contains(html, "&lt;script&gt;"), contains(html, "&lt;b&gt;disk"), contains(html, "3 nodes are up"))
		})
		ok(t, contains(c.Admin("status"), page))
	})
}

func TestBadHTTPAddressesAreRefused(t *testing.T) {
	rig.Test(t, func(t *testing.T, r *rig.Rig) {
		c, taken := r.Head(), r.Addr()
		listener, err := net.Listen("tcp", taken)
		ok(t, err)
		defer listener.Close()
		dir := r.Mkdir("empty")
		for addr, cause := range map[string]string{taken: "choose another port", "7380": "--http", r.Host + ":9-8": "range"} {
			wantRefusal(t, r, cause, "up", "--dir", dir, "--listen", r.Addr(), "--http", addr)
			wantRefusal(t, r, cause, c.AdminArgs("storage", "--listen", r.Addr(), "--http", addr, dir)...)
			wantRefusal(t, r, `option "http"`, "mount", "--key", c.ClientKey, "-o", "http="+addr, c.Addrs, dir)
		}
	})
}

func TestTwoMakeRunsTakeDifferentPorts(t *testing.T) {
	needPrograms(t, "make")
	rig.Test(t, func(t *testing.T, r *rig.Rig) {
		needNamespaces(t) // the ports are the real ones
		for _, page := range []string{"http://127.0.0.1:7380/", "http://127.0.0.1:7381/"} {
			run := r.Process("make", "make", "-C", "..", "--assume-old=build", "run", "BIN="+r.Binary, "RUNDIR="+r.Mkdir("run"))
			run.Launch()
			run.WaitForLog("The status page is at " + page)
			ok(t, contains(get(t, page), "All is well"))
			ok(t, contains(get(t, page+"metrics"), "dfs_client_leased 1"))
			defer func() { _ = run.EndBy(func() { run.Signal(syscall.SIGTERM) }) }() // make reports the signal
		}
	})
}

// A statsReport is part of what `dfs stats --json` prints.
type statsReport struct {
	Ops, Requests map[string]struct{ Count, Refusals, Faults int }
	Read          int `json:"read_bytes"`
	Written       int `json:"written_bytes"`
	Fetched       int `json:"fetched_bytes"`
	Sent          int `json:"sent_bytes"`
	Dirty         int `json:"dirty_bytes"`
	Blocks        struct {
		Hits, Misses int
	} `json:"block_bytes"`
	Names   struct{ Hits, Misses int }
	Revokes int
}

func TestStatsCountWhatAMountDoes(t *testing.T) {
	rig.Test(t, func(t *testing.T, r *rig.Rig) {
		p := mountPair(r, r.Cluster(), "name-cache=0")
		total := func(dir string) (report statsReport) {
			ok(t, json.Unmarshal([]byte(r.Run(r.Binary, "stats", "--total", "--json", dir)), &report))
			return report
		}
		const size = 100 * kib
		data, f := content(1, size), create(t, p.a+"/f")
		f.put(0, data)
		// The timer may write back at any moment, but no byte is in neither place.
		if a := total(p.a); a.Written != size || a.Dirty+a.Sent < size {
			t.Errorf("after a write: %+v", a)
		}

		g := open(t, p.b+"/f", os.O_RDWR|syscall.O_DIRECT)
		g.want(0, data)
		for range 3 {
			wantMissing(t, p.b+"/missing")
		}
		a, b := total(p.a), total(p.b)
		if a.Sent != size || a.Dirty != 0 || a.Revokes == 0 || a.Ops["create"].Count != 1 || a.Requests["make"].Count != 1 {
			t.Errorf("the writer, after another mount's read: %+v", a)
		}
		if b.Read != size || b.Fetched != size || b.Blocks.Misses != size || b.Blocks.Hits != 0 ||
			b.Ops["lookup"].Refusals != 3 || b.Ops["lookup"].Faults != 0 || b.Names.Hits < 2 {
			t.Errorf("the reader: %+v", b)
		}
		ok(t, errors.Join(f.Close(), g.Close()))
		idle := r.Run(r.Binary, "stats", "--interval", "100ms", "--count", "3", p.b)
		wantEqual(t, "reports", strings.Count(idle, "Written "), 3)
		ok(t, contains(idle, "No call reached the mount"))
		wantFailure(t, r, "not on a dfs mount", "stats", r.Dir)
		wantFailure(t, r, "--interval", "stats", "--interval", "0", p.a)
	})
}

func TestLosingTheHeadShowsInHealthAndStats(t *testing.T) {
	rig.Test(t, func(t *testing.T, r *rig.Rig) {
		c, node, mount := r.Head(), r.Addr(), r.Addr()
		c.AddNode(r.Mkdir("disk"), "--http", node)
		m := c.WithNodes(2).Mount("http=" + mount)
		rig.KillAll(c.Head...)
		wantFailure(t, r, "check the address", c.AdminArgs("status")...)
		for _, addr := range []string{node, mount} {
			r.Eventually("a failing health check", func() error {
				_, err := rig.Fetch(http.MethodGet, "http://"+addr+"/healthz")
				return errors.Join(contains(fmt.Sprint(err), "503"), contains(fmt.Sprint(err), "no lease"))
			})
		}
		ok(t, contains(r.Run(r.Binary, "stats", "--total", m.Dir), "no meta server answers"))
		c.Start()
		for _, addr := range []string{node, mount} {
			r.Eventually("health", func() error {
				_, err := rig.Fetch(http.MethodGet, "http://"+addr+"/healthz")
				return err
			})
		}
	})
}
