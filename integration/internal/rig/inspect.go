package rig

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"strings"

	"github.com/dfs/dfs/internal/chainio"
	"github.com/dfs/dfs/internal/dfs"
	"github.com/dfs/dfs/internal/keys"
	"github.com/dfs/dfs/internal/routing"
	"github.com/dfs/dfs/internal/transport"
	"github.com/dfs/dfs/internal/wire"
)

// An Inspector asks a cluster's servers what they hold and what they have done.
type Inspector struct {
	cluster *Cluster
	rig     *Rig
	key     *keys.Key
	watcher *routing.Watcher
	storage *chainio.Client
}

// Inspect connects to c, for as long as this process lives.
func (c *Cluster) Inspect() *Inspector {
	c.rig.t.Helper()
	key, err := keys.Load(c.AdminKey)
	c.rig.check(err)
	quiet := slog.New(slog.DiscardHandler)
	ctx, cancel := patient()
	defer cancel()
	watcher, err := routing.Connect(ctx, strings.Split(c.Addrs, ","), key, quiet)
	c.rig.check(err)
	return &Inspector{c, c.rig, key, watcher, chainio.New(key, watcher, quiet)}
}

func patient() (context.Context, context.CancelFunc) {
	return context.WithTimeout(context.Background(), Patience)
}

// Routing returns the latest routing.
func (in *Inspector) Routing() *routing.Snapshot { return in.watcher.Current() }

// WaitFor returns the first routing that meets a condition.
func (in *Inspector) WaitFor(what string, met func(*routing.Snapshot) bool) *routing.Snapshot {
	in.rig.t.Helper()
	ctx, cancel := patient()
	defer cancel()
	snapshot, err := in.watcher.Wait(ctx, met)
	if err != nil {
		in.rig.t.Fatalf("gave up waiting for %s: %v", what, err)
	}
	return snapshot
}

// Node returns the process of a storage node.
func (in *Inspector) Node(id dfs.NodeID) *Node {
	nodes := in.cluster.Nodes
	return nodes[slices.IndexFunc(nodes, func(n *Node) bool { return n.Addr == in.Routing().Node(id).Addr })]
}

// ID returns the id of the node that n runs.
func (in *Inspector) ID(n *Node) (id dfs.NodeID) {
	in.rig.t.Helper()
	in.WaitFor("a node at "+n.Addr, func(s *routing.Snapshot) bool {
		for _, node := range s.Nodes {
			if node.Addr == n.Addr && node.Up {
				id = node.ID
			}
		}
		return id != 0
	})
	return id
}

// Stats returns a storage node's counters.
func (in *Inspector) Stats(id dfs.NodeID) chainio.Stats {
	in.rig.t.Helper()
	ctx, cancel := patient()
	defer cancel()
	stats, err := in.storage.Stats(ctx, id)
	in.rig.check(err)
	return stats
}

// Traffic counts, by kind, the messages that the servers have exchanged with
// clients. It leaves out lease renewals, which come whatever a client does.
func (in *Inspector) Traffic() map[string]uint64 {
	in.rig.t.Helper()
	traffic := map[string]uint64{}
	for _, node := range in.Routing().Nodes {
		traffic["storage"] += in.Stats(node.ID).Requests
	}
	for _, server := range in.Routing().MetaServers() {
		counters := in.metaCounters(server.GetAddr())
		for kind, n := range counters.GetRequests() {
			traffic[kind] += n
		}
		traffic["revoke"] += counters.GetRevokes()
		traffic["invalidate"] += counters.GetInvalidations()
		traffic["probe"] += counters.GetProbes()
	}
	delete(traffic, "renew")
	return traffic
}

// StoreWork is what the meta servers have asked of the metadata store.
type StoreWork struct {
	Transactions, Commits, Conflicts, Reads uint64
}

// StoreWork sums the meta servers' counters.
func (in *Inspector) StoreWork() (sum StoreWork) {
	in.rig.t.Helper()
	for _, server := range in.Routing().MetaServers() {
		counters := in.metaCounters(server.GetAddr())
		sum.Transactions += counters.GetTransactions()
		sum.Commits += counters.GetCommits()
		sum.Conflicts += counters.GetConflicts()
		sum.Reads += counters.GetStoreReads()
	}
	return sum
}

// Leader returns the process of the mgmtd that leads.
func (in *Inspector) Leader() *Process {
	in.rig.t.Helper()
	ctx, cancel := patient()
	defer cancel()
	status, err := in.watcher.Admin().Status(ctx, &wire.ClusterStatusRequest{})
	in.rig.check(err)
	return in.cluster.Head[slices.Index(strings.Split(in.cluster.Addrs, ","), status.GetLeader())]
}

func (in *Inspector) metaCounters(addr string) *wire.MetaCounters {
	in.rig.t.Helper()
	conn, err := transport.Dial(addr, in.key)
	in.rig.check(err)
	defer conn.Close()
	ctx, cancel := patient()
	defer cancel()
	counters, err := wire.NewMetadataClient(conn).Counters(ctx, &wire.MetaCountersRequest{})
	in.rig.check(err)
	return counters
}

// CheckReplicas is CompareReplicas for a cluster that nothing is writing to.
func (in *Inspector) CheckReplicas() (stored int64) {
	in.rig.t.Helper()
	stored, err := CompareReplicas(in.WaitFor("healthy chains", (*routing.Snapshot).Healthy), in.storage)
	in.rig.check(err)
	return stored
}

// CompareReplicas fails unless every chain has three serving targets with the same
// chunks, which differ for a moment while a file is collected. It returns the bytes in one copy.
func CompareReplicas(s *routing.Snapshot, storage *chainio.Client) (stored int64, _ error) {
	ctx, cancel := patient()
	defer cancel()
	for _, chain := range s.Chains {
		if len(chain.Serving()) != 3 {
			return 0, fmt.Errorf("chain %d has the targets %+v", chain.ID, chain.Targets)
		}
		var head []chainio.ChunkInfo
		for i, target := range chain.Serving() {
			chunks, err := storage.List(ctx, chain.ID, target.ID)
			if err != nil {
				return 0, err
			}
			if i == 0 {
				head = chunks
			} else if !slices.Equal(chunks, head) {
				return 0, fmt.Errorf("chain %d: only the head has %+v, and only target %d has %+v",
					chain.ID, Without(head, chunks), target.ID, Without(chunks, head))
			}
		}
		for _, chunk := range head {
			stored += int64(chunk.Pages) * dfs.PageSize
		}
	}
	return stored, nil
}

// Without returns a copy of all that lacks these.
func Without[E comparable](all, these []E) []E {
	return slices.DeleteFunc(slices.Clone(all), func(e E) bool { return slices.Contains(these, e) })
}
