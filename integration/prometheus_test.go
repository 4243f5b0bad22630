package integration

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/dfs/dfs/integration/internal/rig"
)

func readText(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	ok(t, err)
	return string(text)
}

func TestAlertRules(t *testing.T) {
	needPrograms(t, "promtool")
	t.Parallel()
	for _, args := range [][]string{{"check", "config", "../deploy/prometheus.yml"}, {"test", "rules", "../deploy/alerts_test.yml"}} {
		if out, err := rig.Command("promtool", args...).CombinedOutput(); err != nil {
			t.Errorf("promtool %s: %v\n%s", args, err, out)
		}
	}
	manual, scenarios := readText(t, "../docs/monitoring.md"), readText(t, "../deploy/alerts_test.yml")
	for _, alert := range regexp.MustCompile(`alert: (\w+)`).FindAllStringSubmatch(readText(t, "../deploy/alerts.yml"), -1) {
		if !strings.Contains(manual, alert[1]) || !strings.Contains(scenarios, alert[1]) {
			t.Errorf("%s is not in both the manual and a scenario", alert[1])
		}
	}
}

// A prometheus is the address of a running one.
type prometheus string

// startPrometheus runs the shipped config, with the head's address and at a faster pace.
func startPrometheus(t *testing.T, r *rig.Rig, page string) prometheus {
	dir, addr := r.Mkdir("prometheus"), r.Addr()
	config := readText(t, "../deploy/prometheus.yml")
	ok(t, contains(config, "http://head:7380/"))
	writeFile(t, dir+"/prometheus.yml", []byte(strings.NewReplacer("http://head:7380/", page, "15s", "2s").Replace(config)))
	writeFile(t, dir+"/alerts.yml", []byte(readText(t, "../deploy/alerts.yml")))
	r.Process("prometheus", "prometheus", "--config.file", dir+"/prometheus.yml", "--storage.tsdb.path", dir+"/data", "--web.listen-address", addr).Launch()
	return prometheus(addr)
}

// answers returns an error unless a query gives at least one number.
func (p prometheus) answers(query string) error {
	body, err := rig.Fetch(http.MethodGet, fmt.Sprintf("http://%s/api/v1/query?query=%s", p, url.QueryEscape(query)))
	var reply struct {
		Data struct{ Result []json.RawMessage }
	}
	if err := errors.Join(err, json.Unmarshal([]byte(body), &reply)); err != nil {
		return fmt.Errorf("%s: %w", query, err)
	}
	if len(reply.Data.Result) == 0 || strings.Contains(body, `"NaN"`) {
		return fmt.Errorf("%s gives %.300s", query, body)
	}
	return nil
}

func dashboardQueries(t *testing.T, cluster string) (queries []string) {
	var dashboard struct {
		Panels []struct {
			Type, Title string
			Targets     []struct{ Expr string }
		}
	}
	ok(t, json.Unmarshal([]byte(readText(t, "../deploy/grafana/dfs.json")), &dashboard))
	variables := strings.NewReplacer("$cluster", cluster, "$__rate_interval", "10m")
	for _, panel := range dashboard.Panels {
		if (panel.Type == "row") != (len(panel.Targets) == 0) {
			t.Errorf("the panel %q has %d queries", panel.Title, len(panel.Targets))
		}
		for _, target := range panel.Targets {
			queries = append(queries, variables.Replace(target.Expr))
		}
	}
	return queries
}

func TestPrometheusWatchesACluster(t *testing.T) {
	needPrograms(t, "prometheus", "promtool")
	rig.Test(t, func(t *testing.T, r *rig.Rig) {
		c, page := watchedHead(r)
		ports := []string{page}
		port := func() string {
			addr := r.Addr()
			ports = append(ports, "http://"+addr+"/")
			return addr
		}
		for range 3 {
			c.AddNode(r.Mkdir("disk"), "--http", port())
		}
		c.WaitHealthy()
		a, b := c.Mount("http="+port()), c.Mount("http="+port())
		prom := startPrometheus(t, r, page)
		// One at a time: a scrape that outlasts its interval hides its process until the next.
		await := func(what string, queries ...string) {
			t.Helper()
			for _, query := range queries {
				r.Eventually(what, func() error { return prom.answers(query) })
			}
		}
		await("every process to be found and scraped", fmt.Sprint("sum(up) == ", len(c.Processes())+2),
			`count(up{service="storage"}) == 3`, `count(up{service="mount"}) == 2`, "dfs_cluster_clients == 2")

		// A write on one mount and a read on the other cost a known number of bytes.
		const size = 3 * mib
		data, f := content(1, size), create(t, a.Dir+"/f")
		f.put(0, data)
		ok(t, errors.Join(f.Sync(), f.Close()))
		wantFile(t, b.Dir+"/f", data)
		await("the bytes to be counted",
			fmt.Sprint("sum(dfs_fuse_write_bytes_total) == ", size), fmt.Sprint("sum(dfs_client_sent_bytes_total) == ", size),
			fmt.Sprint("sum(dfs_storage_client_write_bytes_total) == ", size), fmt.Sprint("sum(dfs_storage_disk_write_bytes_total) == ", 3*size),
			fmt.Sprint("sum(dfs_fuse_read_bytes_total) == ", size), fmt.Sprint("sum(dfs_storage_disk_read_bytes_total) == ", size),
			fmt.Sprint(`floor(sum(dfs_network_sent_bytes_total{protocol="data"}) / `, size, ") == 4"),
			fmt.Sprint(`floor(sum(dfs_network_received_bytes_total{protocol="data"}) / `, size, ") == 4"),
			"sum(dfs_storage_disk_syncs_total) >= 3", "sum(dfs_meta_tokens) > 0")
		queries := dashboardQueries(t, c.Inspect().Routing().Cluster)
		await("every query of the dashboard", queries...)
		t.Logf("the dashboard has %d queries", len(queries))
		await("every metric that the rules use", regexp.MustCompile(`dfs_[a-z_]+[a-z]\b`).FindAllString(readText(t, "../deploy/alerts.yml"), -1)...)
		for _, port := range ports {
			checkExposition(t, r, get(t, port+"metrics"))
		}

		flip(t, c.Nodes[0], data[5000:][:64])
		c.Admin("scrub", "--no-wait")
		c.Nodes[1].Stop()
		await("the alerts", `ALERTS{alertname="DfsBadChecksum",alertstate="firing"}`, `ALERTS{alertname="DfsChainShortOfCopies"}`,
			fmt.Sprintf(`ALERTS{alertname="DfsNodeDown",addr=%q}`, c.Nodes[1].Addr), `count(up{service="storage"}) == 2`,
			`absent(ALERTS{alertname=~"DfsNoLeader|DfsNoMetaServer|DfsChainUnavailable|DfsDiskFailed|DfsDataDamaged"})`,
			`dfs_cluster_stalled_copies == ignoring (state) dfs_cluster_chains{state="degraded"} > 0`)
	})
}

// checkExposition fails unless promtool likes the metrics, and the manual has each.
func checkExposition(t *testing.T, r *rig.Rig, metrics string) {
	lint := rig.Command("promtool", "check", "metrics")
	lint.Stdin = strings.NewReader(metrics)
	r.Output(lint)
	manual := regexp.MustCompile(`dfs_\w+`).FindAllString(readText(t, "../docs/monitoring.md"), -1)
	for _, match := range regexp.MustCompile(`# TYPE (dfs_\w+?)(_duration_seconds|_errors_total)? `).FindAllStringSubmatch(metrics, -1) {
		if !slices.Contains(manual, match[1]) {
			t.Errorf("docs/monitoring.md lacks %s", match[1])
		}
	}
}
