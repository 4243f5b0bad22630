package chaos

import (
	"fmt"
	"io"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"testing"
	"text/tabwriter"

	"github.com/dfs/dfs/integration/internal/rig"
)

// A gauge names one resource of the processes that have one role.
type gauge struct {
	role     role
	resource string
}

// usage holds, for each gauge, the reading of the hungriest process at each sample.
type usage map[gauge][]int

// resources names the metrics that must stay level, and gives their units.
var resources = map[string]struct {
	name string
	unit float64
}{
	"process_resident_memory_bytes": {"MiB resident", 1 << 20},
	"go_memstats_next_gc_bytes":     {"MiB of heap allowed", 1 << 20},
	"process_open_fds":              {"descriptors", 1},
	"go_goroutines":                 {"goroutines", 1},
}

// sample reads the resources of machines that no fault is troubling.
func (u usage) sample(t *testing.T, machines []*machine) {
	sample := map[gauge]int{}
	for _, m := range machines {
		metrics, err := rig.Fetch(http.MethodGet, "http://"+m.httpAddr()+"/metrics")
		ok(t, err)
		for line := range strings.Lines(metrics) {
			metric, text, _ := strings.Cut(strings.TrimSpace(line), " ")
			if resource, wanted := resources[metric]; wanted {
				value, err := strconv.ParseFloat(text, 64)
				ok(t, err)
				g := gauge{m.role, resource.name}
				sample[g] = max(sample[g], int(value/resource.unit))
			}
		}
	}
	for g, reading := range sample {
		u[g] = append(u[g], reading)
	}
}

// print shows each gauge's median and peak in each third of its samples.
func (u usage) print(w io.Writer) {
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "most in one process: median (peak)\t\tearly\tmidway\tlate")
	for _, g := range slices.SortedFunc(maps.Keys(u), func(a, b gauge) int {
		return slices.Compare([]string{string(a.role), a.resource}, []string{string(b.role), b.resource})
	}) {
		fmt.Fprintf(table, "%s\t%s", g.role, g.resource)
		for readings, third := u[g], 0; third < 3; third++ {
			if part := readings[(len(readings)*third+1)/3 : (len(readings)*(third+1)+1)/3]; len(part) > 0 {
				fmt.Fprintf(table, "\t%d (%d)", slices.Sorted(slices.Values(part))[len(part)/2], slices.Max(part))
			} else {
				fmt.Fprint(table, "\t-")
			}
		}
		fmt.Fprintln(table)
	}
	_ = table.Flush() // It writes to memory.
}
