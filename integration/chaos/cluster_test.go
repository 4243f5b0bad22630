package chaos

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/dfs/dfs/integration/internal/rig"
	"github.com/dfs/dfs/internal/chainio"
	"github.com/dfs/dfs/internal/keys"
	"github.com/dfs/dfs/internal/routing"
)

// A role is what a machine does.
type role string

const (
	headRole    role = "head" // mgmtd and the meta servers, on the embedded engine
	mgmtdRole   role = "mgmtd"
	metaRole    role = "meta"
	storageRole role = "storage"
	mountRole   role = "mount"
	fdbRole     role = "fdbserver"
)

const replicas = 3

// A machine is one process on a host of its own.
type machine struct {
	*rig.Process
	addr string
	name string
	role role
}

func (m *machine) listenAddr() string { return m.addr + ":7300" }
func (m *machine) httpAddr() string   { return m.addr + ":7380" }

// grantsLeases reports whether clients need to reach m to stay alive.
func (m *machine) grantsLeases() bool { return m.role == headRole || m.role == metaRole }

// A cluster is the servers of a run.
type cluster struct {
	t   *testing.T
	rig *rig.Rig
	net *network

	dir      string   // holds the keys
	addrs    []string // of mgmtd
	hosts    int      // made so far
	servers  []*machine
	draining *machine
	database *machine // nil on the embedded engine; it runs at the hub

	watcher *routing.Watcher
	storage *chainio.Client
}

func startCluster(t *testing.T, r *rig.Rig) *cluster {
	c := &cluster{t: t, rig: r, net: newNetwork(r), dir: r.Mkdir("cluster")}
	if rig.OnFoundationDB() {
		c.addFoundationHead()
	} else {
		head := c.addServer(headRole, "up", "--dir", c.dir, "--nodes", "0", "--meta-servers", "2")
		c.addrs = []string{head.listenAddr()}
	}
	c.start() // The keys exist from here on.
	for range replicas + 1 {
		c.addNode()
	}
	c.start()

	key, err := keys.Load(c.adminKey())
	ok(t, err)
	ctx, cancel := context.WithTimeout(t.Context(), rig.Patience)
	defer cancel()
	quiet := slog.New(slog.DiscardHandler)
	c.watcher, err = routing.Connect(ctx, c.addrs, key, quiet)
	ok(t, err)
	c.storage = chainio.New(key, c.watcher, quiet)
	c.waitHealthy()
	return c
}

func (c *cluster) addFoundationHead() {
	c.rig.OpenHub()
	db := c.rig.FoundationDB()
	c.database = &machine{db.Process, c.rig.Host, string(fdbRole), fdbRole}
	c.rig.Run(c.rig.Binary, "init", "--fdb", db.ClusterFile, "--dir", c.dir)
	for range 2 {
		c.addrs = append(c.addrs, c.addServer(mgmtdRole, "mgmtd", "--fdb", db.ClusterFile, "--key", c.adminKey()).listenAddr())
	}
	for range 2 {
		c.addServer(metaRole, c.withAccess("meta", "--fdb", db.ClusterFile)...)
	}
}

func (c *cluster) adminKey() string { return filepath.Join(c.dir, "admin.key") }

func (c *cluster) withAccess(args ...string) []string {
	return append(args, "--cluster", strings.Join(c.addrs, ","), "--key", c.adminKey())
}

func (c *cluster) admin(args ...string) string {
	return c.rig.Run(c.rig.Binary, c.withAccess(args...)...)
}

// newMachine prepares a dfs command on a new host.
func (c *cluster) newMachine(r role, args ...string) *machine {
	host := c.rig.Machine()
	c.hosts++
	m := &machine{addr: host.Addr, name: fmt.Sprint(r, c.hosts), role: r}
	m.Process = c.rig.Process(m.name, host.Command(append([]string{c.rig.Binary}, args...)...)...)
	return m
}

func (c *cluster) addServer(r role, args ...string) *machine {
	m := c.newMachine(r, args...)
	m.Argv = append(m.Argv, "--listen", m.listenAddr(), "--http", m.httpAddr())
	c.servers = append(c.servers, m)
	return m
}

func (c *cluster) addNode() *machine {
	return c.addServer(storageRole, c.withAccess("storage", c.rig.Mkdir("disk"))...)
}

func (c *cluster) nodes() []*machine {
	return slices.DeleteFunc(slices.Clone(c.servers), func(m *machine) bool { return m.role != storageRole })
}

// start starts the servers that are not running, all at once since they wait for each other.
func (c *cluster) start() {
	if c.database != nil && !c.database.Running() {
		c.database.Launch()
	}
	for _, m := range c.servers {
		if !m.Running() {
			m.Launch()
		}
	}
	for _, m := range c.servers {
		m.WaitForLog("msg=ready")
	}
}

func (c *cluster) waitHealthy() {
	c.rig.Within(2*rig.Patience, "a healthy cluster", func() error {
		if out, err := rig.Command(c.rig.Binary, c.withAccess("status", "--json")...).Output(); !strings.Contains(string(out), `"healthy": true`) {
			return fmt.Errorf("dfs status: %v\n%.3000s", err, out) //nolint:errorlint // It may be nil.
		}
		return nil
	})
}

func (c *cluster) drain(node *machine) {
	// The request gives up sooner than a store may recover, and is safe to repeat.
	c.rig.Eventually("a drain to start", func() error {
		out, err := rig.Command(c.rig.Binary, c.withAccess("node", "drain", "--no-wait", node.listenAddr())...).CombinedOutput()
		if err != nil {
			return fmt.Errorf("%w: %s", err, out)
		}
		return nil
	})
	c.draining = node
}

// finishDrain waits until the draining node is empty, and destroys it.
func (c *cluster) finishDrain() {
	node := c.draining
	if node == nil {
		return
	}
	c.waitHealthy()
	c.admin("node", "drain", node.listenAddr())
	node.Stop()
	c.admin("node", "remove", node.listenAddr())
	ok(c.t, os.RemoveAll(node.Argv[slices.Index(node.Argv, "storage")+1]))
	c.servers, c.draining = slices.DeleteFunc(c.servers, func(m *machine) bool { return m == node }), nil
}

func (c *cluster) compareReplicas() error {
	_, err := rig.CompareReplicas(c.watcher.Current(), c.storage)
	return err
}
