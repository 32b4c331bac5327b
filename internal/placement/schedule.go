package placement

// resource is something that only one step may use at a time.
type resource struct {
	kind  resourceKind
	index int
}

type resourceKind int

const (
	shardResource resourceKind = iota
	hostResource
	electionResource // two elections at once can split the vote
)

// schedule packs steps into rounds, keeping the order of any two that share a
// resource.
type schedule struct {
	steps  [][]Step
	freeAt map[resource]int
}

func (s *schedule) add(step Step, uses ...resource) {
	round := 0
	for _, r := range uses {
		round = max(round, s.freeAt[r])
	}
	for _, r := range uses {
		s.freeAt[r] = round + 1
	}
	if round == len(s.steps) {
		s.steps = append(s.steps, nil)
	}
	s.steps[round] = append(s.steps[round], step)
}
