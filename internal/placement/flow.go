package placement

import "slices"

// cost ranks outcomes. Costs compare element by element, and lower is better.
type cost [5]int

func (c cost) plus(d cost) cost {
	for i := range c {
		c[i] += d[i]
	}
	return c
}

func (c cost) minus(d cost) cost {
	for i := range c {
		c[i] -= d[i]
	}
	return c
}

func (c cost) compare(d cost) int { return slices.Compare(c[:], d[:]) }

func (c cost) less(d cost) bool { return c.compare(d) < 0 }

// network is a minimum-cost flow problem in which no unit on an edge costs less than the one before,
// so sending one unit at a time along a cheapest path solves it exactly.
type network struct {
	edges []edge
	arcs  [][]arc // by the vertex that they leave
}

const (
	source = iota
	sink
)

type edge struct {
	from, to       int
	capacity, flow int
	price          func(sent int) cost // of one more unit; never negative
}

// arc is an edge's index times two, plus one when it is walked backwards to
// take a unit back.
type arc int

func free(int) cost { return cost{} }

func newNetwork() *network { return &network{arcs: make([][]arc, sink+1)} }

func (n *network) addVertex() int {
	n.arcs = append(n.arcs, nil)
	return len(n.arcs) - 1
}

func (n *network) addEdge(from, to, capacity int, price func(sent int) cost) int {
	i := len(n.edges)
	n.edges = append(n.edges, edge{from: from, to: to, capacity: capacity, price: price})
	n.arcs[from] = append(n.arcs[from], arc(2*i))
	n.arcs[to] = append(n.arcs[to], arc(2*i+1))
	return i
}

// solve sends as much as fits from source to sink, at the least cost.
func (n *network) solve() {
	for paths := n.shortestPaths(); paths[sink].hops > 0; paths = n.shortestPaths() {
		deadEnd := make([]bool, len(n.arcs))
		for sent := true; sent; {
			sent = n.send(source, paths, deadEnd)
		}
	}
}

// path is the cost of reaching a vertex from the source. At equal prices fewer hops win, so
// earlier units are not rerouted without a gain, and ties go by input order.
type path struct {
	price cost
	hops  int
}

func (p path) then(price cost) path { return path{p.price.plus(price), p.hops + 1} }

func (p path) shorter(q path) bool {
	return p.price.less(q.price) || p.price == q.price && p.hops < q.hops
}

// follow says where an arc leads and at what price, if it has room.
func (n *network) follow(a arc) (to int, price cost, open bool) {
	switch e := &n.edges[a/2]; {
	case a%2 == 0 && e.flow < e.capacity:
		return e.to, e.price(e.flow), true
	case a%2 == 1 && e.flow > 0:
		return e.from, cost{}.minus(e.price(e.flow - 1)), true
	}
	return 0, cost{}, false
}

// shortestPaths is Bellman-Ford, since backward arcs are negative. An unreachable vertex has no hops.
func (n *network) shortestPaths() []path {
	paths := make([]path, len(n.arcs))
	queued := make([]bool, len(n.arcs))
	for queue := []int{source}; len(queue) > 0; queue = queue[1:] {
		from := queue[0]
		queued[from] = false
		for _, a := range n.arcs[from] {
			to, price, open := n.follow(a)
			if !open || to == source {
				continue
			}
			if p := paths[from].then(price); paths[to].hops == 0 || p.shorter(paths[to]) {
				paths[to] = p
				if !queued[to] {
					queue, queued[to] = append(queue, to), true
				}
			}
		}
	}
	return paths
}

// send moves one unit along a shortest path. It remembers dead ends, so that one search serves many units.
func (n *network) send(from int, paths []path, deadEnd []bool) bool {
	if from == sink {
		return true
	}
	for _, a := range n.arcs[from] {
		to, price, open := n.follow(a)
		if open && !deadEnd[to] && paths[from].then(price) == paths[to] && n.send(to, paths, deadEnd) {
			n.edges[a/2].flow += 1 - 2*int(a%2)
			return true
		}
	}
	deadEnd[from] = true
	return false
}
