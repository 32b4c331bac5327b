package e2e

import (
	"fmt"
	"math/rand/v2"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/rcm-cli/rcm/internal/testbed"
)

// disaster is a cluster that suffers one to three blows, and an operator who then
// does only what rcm advises.
type disaster struct {
	*pods
	random *rand.Rand
	story  []string

	stopped       map[*testbed.Server]string // the host on which it is to start
	dead, damaged map[*testbed.Server]bool
	allMoved      bool
	generation    int // of the newest values

	survivors   generations
	rescueFiles []string
	lost        int // keys that fix has counted in a loss
}

const disasterSeeds, mostRounds = 120, 5

func TestDisasters(t *testing.T) {
	t.Parallel()
	for _, seed := range chooseSeeds(t, disasterSeeds, func(seed int) bool { return slices.Contains([]int{1, 3, 5, 7, 38, 74, 79, 100}, seed) }) {
		t.Run(strconv.Itoa(seed), func(t *testing.T) {
			t.Parallel()
			d := newDisaster(t, seed)
			defer func() {
				if t.Failed() {
					t.Logf("repeat it with: make disasters SEEDS=%d\n%s\nat the end:\n%s", seed, strings.Join(d.story, "\n"), d.describe())
				}
			}()
			d.strike()
			rounds := d.recover()
			readable := d.readable()
			unreadable := len(d.survivors.missingFrom(readable))
			if missing := d.survivors.missingFrom(readable.addFiles(t, d.rescueFiles)); len(missing) > d.lost {
				t.Errorf("%d of %d keys are gone, and fix counted %d as lost: %.200s", len(missing), len(d.survivors), d.lost, fmt.Sprint(missing))
			}
			t.Logf("%d rounds; of %d keys, %d are not readable and %d were counted as lost", rounds, len(d.survivors), unreadable, d.lost)
		})
	}
}

func newDisaster(t *testing.T, seed int) *disaster {
	random := rand.New(rand.NewPCG(uint64(seed), 0)) //nolint:gosec // it must repeat
	replicas, spec := []int{0, 1, 1, 1, 1, 2}[random.IntN(6)], testbed.Spec{Unannounced: random.IntN(2) == 0}
	for _, setting := range []string{"appendonly yes", "cluster-replica-no-failover yes", "cluster-require-full-coverage no"} {
		if random.IntN(4) == 0 {
			spec.Config = append(spec.Config, setting)
		}
	}
	if seed%3 == 0 { // a replica may then win an election before it has synced
		spec.Config = append(spec.Config, "cluster-replica-validity-factor 0", "repl-diskless-sync yes", "repl-diskless-sync-delay 1")
	}
	d := &disaster{
		pods: newPods(t, replicas, spec), random: random, generation: 2,
		stopped: map[*testbed.Server]string{}, dead: map[*testbed.Server]bool{}, damaged: map[*testbed.Server]bool{},
	}
	d.tell("masters %v, replicas %v, %q, unannounced: %t", d.Masters, d.Replicas, spec.Config, spec.Unannounced)
	return d
}

func (d *disaster) tell(format string, args ...any) {
	d.story = append(d.story, fmt.Sprintf(format, args...))
}

func (d *disaster) strike() {
	for left := []int{1, 2, 2, 3, 3, 3}[d.random.IntN(6)]; left > 0; left-- {
		blows[d.random.IntN(len(blows))](d)
		if left == 1 || d.random.IntN(2) == 0 {
			d.startStopped()
			d.awaitRest()
			d.keepWriting()
		}
	}
	d.survivors = d.addSurvivors(generations{})
	d.tell("%d keys have survived:\n%s", len(d.survivors), d.describe())
}

var (
	advisedFix  = regexp.MustCompile(`rcm (fix \S+(?: --[a-z-]+)*)$`)
	advisedFlag = regexp.MustCompile(`add (--[a-z-]+)$`)
)

// recover follows advice until a check of all running nodes passes, and advises no
// repair. Half of the operators start with one address, and some of those are hasty.
func (d *disaster) recover() (rounds int) {
	addr, hasty, restarts := d.list(), false, d.random.IntN(3) == 0
	if d.random.IntN(2) == 0 {
		addr, hasty = d.shuffled(d.running())[0].Addr(), d.allMoved && d.random.IntN(2) == 0
	}
	for {
		f, found := d.nextAdvice(addr)
		command := advisedFix.FindStringSubmatch(f.Mend)
		asksForMore := strings.Contains(f.Mend, "its address") || strings.Contains(f.Mend, "new address") && !hasty
		switch {
		case addr != d.list() && (command == nil || asksForMore):
			addr = d.list()
			continue
		case !found:
			return rounds
		case rounds == mostRounds:
			d.t.Fatalf("after %d rounds check still finds %+v", rounds, f)
		case restarts && strings.Contains(f.Mend, "start it again") && d.startIntact(f):
		case command != nil:
			d.fix(strings.Fields(command[1]), addr == d.list())
		default:
			d.tell("follow: %s", f.Mend)
			followAdvice(d.t, f.Mend)
		}
		if addr != d.list() {
			d.keepWriting()
		}
		addr = d.list()
		rounds++
	}
}

// nextAdvice returns the first error or advised repair, after any wait that check advises.
func (d *disaster) nextAdvice(addr string) (advice finding, found bool) {
	testbed.Eventually(d.t, func() error {
		r := check(d.t, addr, "--search-multiple-owners")
		if r.findings == nil && r.code != 0 { // a node has begun to load
			return fmt.Errorf("%s", r.result)
		}
		i := slices.IndexFunc(r.findings, func(f finding) bool { return advisedFix.MatchString(f.Mend) && f.Severity == "error" })
		if i < 0 {
			i = slices.IndexFunc(r.findings, func(f finding) bool {
				return f.Severity == "error" && !strings.Contains(f.Mend, "wait") || advisedFix.MatchString(f.Mend)
			})
		}
		if advice, found = (finding{}), i >= 0; found {
			advice = r.findings[i]
		} else if r.code != 0 && addr == d.list() {
			return fmt.Errorf("waiting does not help: %s", r.result)
		}
		return nil
	})
	d.tell("check %s: %s %s: %s %q\n  mend: %s", addr, advice.Severity, advice.Code, advice.Message, advice.Details, advice.Mend)
	return advice, found
}

func (d *disaster) startIntact(f finding) bool {
	for server := range d.dead {
		if string(server.ID) == f.Nodes[0].ID && !d.damaged[server] {
			delete(d.dead, server)
			d.startStopped()
			d.awaitRest()
			d.addSurvivors(d.survivors)
			return true
		}
	}
	return false
}

// fix runs the command again with a flag that it asks for, if it was given every address.
func (d *disaster) fix(args []string, complete bool) {
	r := rcm(d.t, slices.Concat(args, []string{"--yes", "--json", "--rescue-dir", d.t.TempDir()})...)
	outcome := decode[ignored, fixResult](r)
	d.tell("%s: exit %d %s %q", strings.Join(args, " "), r.code, outcome.Error.Message, outcome.Result.Obstacles)
	d.rescueFiles = append(d.rescueFiles, outcome.Result.RescueFiles...)
	for _, step := range outcome.Result.Steps {
		d.tell("  %s: %s", step.Text, step.Reason)
		if d.lost += step.KeysLost; (step.KeysLost > 0 || step.Abandons) && !slices.Contains(args, "--fix-with-unreachable-masters") {
			d.t.Errorf("data was given up without the flag: %s", step.Text)
		}
	}
	if flag := "--allow-data-loss"; outcome.Error.Code == "risk" && !slices.Contains(args, flag) {
		for _, risk := range outcome.Error.Risks {
			if risk.Flag != flag {
				d.t.Errorf("fix refuses a risk that a disaster should not have: %s", outcome.Error.Message)
			}
		}
		d.fix(append(args, flag), complete)
		return
	}
	if r.code != 0 && outcome.Error.Message != "the cluster still has problems" {
		d.t.Errorf("fix has failed: %s", outcome.Error.Message)
	}
	for _, obstacle := range outcome.Result.Obstacles {
		if flag := advisedFlag.FindStringSubmatch(obstacle); flag != nil && complete && !slices.Contains(args, flag[1]) {
			d.fix(append(args, flag[1]), complete)
			return
		}
	}
}
