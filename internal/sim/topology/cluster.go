package topology

import (
	"cmp"
	"slices"
	"time"
)

func (d Delays) all() []int {
	points := make([]int, len(d))
	for i := range points {
		points[i] = i
	}
	return points
}

// byTotalDelay orders points by their total delay to a set.
func (d Delays) byTotalDelay(set []int) func(a, b int) int {
	totals := map[int]time.Duration{}
	for _, from := range set {
		for _, to := range set {
			totals[from] += d[from][to]
		}
	}
	return func(a, b int) int { return cmp.Compare(totals[a], totals[b]) }
}

// MostRemote returns the point with the greatest total delay to the others.
func (d Delays) MostRemote() int { return slices.MaxFunc(d.all(), d.byTotalDelay(d.all())) }

// Scatter returns count more points, each as far as can be from the first and from those before it.
func (d Delays) Scatter(first, count int) (points []int) {
	nearest := slices.Clone(d[first])
	nearest[first] = -1
	for range min(count, len(d)-1) {
		next := slices.Index(nearest, slices.Max(nearest))
		for i := range nearest {
			nearest[i] = min(nearest[i], d[next][i])
		}
		points, nearest[next] = append(points, next), -1
	}
	return points
}

// Cluster splits the points into the fewest groups of at most limit, of about equal size and with short
// delays inside each. It is k-medoids with capacities, so it is good rather than best.
func (d Delays) Cluster(limit int) (groups [][]int) {
	count := (len(d) + limit - 1) / limit
	capacity := min(limit, (len(d)+count-1)/count*5/4)
	centres := append([]int{d.MostRemote()}, d.Scatter(d.MostRemote(), count-1)...)
	for range 20 {
		groups = d.assign(centres, capacity)
		before := slices.Clone(centres)
		for i, group := range groups {
			centres[i] = slices.MinFunc(group, d.byTotalDelay(group))
		}
		if slices.Equal(before, centres) {
			break
		}
	}
	for _, group := range groups {
		slices.Sort(group)
	}
	slices.SortFunc(groups, slices.Compare)
	return groups
}

// assign gives each point the nearest centre that has room, the closest pairs first.
func (d Delays) assign(centres []int, capacity int) [][]int {
	groups, taken := make([][]int, len(centres)), make([]bool, len(d))
	var pairs [][2]int
	for group, centre := range centres {
		groups[group], taken[centre] = []int{centre}, true
		for point := range d {
			pairs = append(pairs, [2]int{group, point})
		}
	}
	slices.SortStableFunc(pairs, func(a, b [2]int) int { return cmp.Compare(d[centres[a[0]]][a[1]], d[centres[b[0]]][b[1]]) })
	for _, pair := range pairs {
		if group, point := pair[0], pair[1]; !taken[point] && len(groups[group]) < capacity {
			groups[group], taken[point] = append(groups[group], point), true
		}
	}
	return groups
}
