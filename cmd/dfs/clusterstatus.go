package main

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/dfs/dfs/internal/routing"
	"github.com/dfs/dfs/internal/wire"
)

// A clusterStatus is what `dfs status --json` prints, and what drains and scrubs follow.
type clusterStatus struct {
	Healthy         bool         `json:"healthy"`
	Summary         string       `json:"summary"`
	Severity        string       `json:"severity"`
	Cluster         string       `json:"cluster"`
	Routing         uint64       `json:"routing"`
	Leader          string       `json:"leader"`
	WaitingForNodes uint32       `json:"waiting_for_nodes"`
	TotalBytes      uint64       `json:"total_bytes"`
	FreeBytes       uint64       `json:"free_bytes"`
	Chains          chainCounts  `json:"chains"`
	Repair          repairInfo   `json:"repair"`
	Clients         int          `json:"clients"`
	Page            string       `json:"page,omitempty"`
	MetaServers     []metaServer `json:"meta_servers"`
	Nodes           []nodeInfo   `json:"nodes"`
	Problems        []problem    `json:"problems"`
}

type chainCounts struct {
	Total       int `json:"total"`
	Degraded    int `json:"degraded"`
	Unavailable int `json:"unavailable"`
	Moving      int `json:"moving"`
}

type repairInfo struct {
	Copies        uint32 `json:"copies"`
	LeftBytes     uint64 `json:"left_bytes"`
	StalledCopies uint32 `json:"stalled_copies"`
}

type metaServer struct {
	ID   uint32 `json:"id"`
	Addr string `json:"addr"`
}

type problem struct {
	What   string `json:"what"`
	Advice string `json:"advice"`
}

func fetchStatus(ctx context.Context, w *routing.Watcher) (*clusterStatus, error) {
	reply, err := w.Admin().Status(ctx, &wire.ClusterStatusRequest{})
	if err != nil {
		return nil, err
	}
	r, err := routing.Decode(reply.Routing)
	if err != nil {
		return nil, err
	}
	status := &clusterStatus{
		Healthy: reply.Healthy, Cluster: r.Cluster, Routing: uint64(r.Number), Leader: reply.Leader,
		WaitingForNodes: reply.WaitingForNodes, TotalBytes: reply.Space.GetTotal(), FreeBytes: reply.Space.GetFree(),
		Chains: countChains(r), MetaServers: metaServers(r), Nodes: describeNodes(r, reply.Reports), Problems: []problem{},
		Summary: reply.Summary, Severity: strings.ToLower(reply.Severity.String()),
		Repair: repairInfo{reply.Repair.GetCopies(), reply.Repair.GetLeftBytes(), reply.Repair.GetStalledCopies()},
	}
	for _, m := range reply.Members {
		switch {
		case m.Role == wire.Member_MOUNT || m.Role == wire.Member_LIBRARY:
			status.Clients++
		case m.Role == wire.Member_MGMTD && m.Http != "" && status.Page == "":
			status.Page = "http://" + m.Http + "/"
		}
	}
	for _, p := range reply.Problems {
		status.Problems = append(status.Problems, problem{p.What, p.Advice})
	}
	return status, nil
}

func countChains(r *routing.Snapshot) chainCounts {
	counts := chainCounts{Total: len(r.Chains)}
	for _, chain := range r.Chains {
		if serving := len(chain.Serving()); serving == 0 {
			counts.Unavailable++
		} else if serving < r.Table(chain.Table, 0).Replicas {
			counts.Degraded++
		}
		if chain.Moving() {
			counts.Moving++
		}
	}
	return counts
}

func metaServers(r *routing.Snapshot) []metaServer {
	servers := []metaServer{}
	for _, s := range r.MetaServers() {
		servers = append(servers, metaServer{s.Id, s.Addr})
	}
	return servers
}

// followStatus prints what describe makes of the cluster's status whenever that
// changes, until it is empty.
func followStatus(c *cli.Context, w *routing.Watcher, describe func(*clusterStatus) (string, error)) error {
	var last string
	for pause := 20 * time.Millisecond; ; pause = min(pause*3/2, time.Second) {
		status, err := fetchStatus(c.Context, w)
		if c.Err() != nil {
			return errors.New("interrupted; the cluster goes on with it")
		}
		if err != nil {
			return err
		}
		line, err := describe(status)
		if line == "" || err != nil {
			return err
		}
		if line != last && !c.Bool("json") {
			fmt.Fprintln(c.App.Writer, line)
		}
		last = line
		select {
		case <-time.After(pause):
		case <-c.Done():
		}
	}
}
