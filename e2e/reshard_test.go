package e2e

import (
	"strings"
	"testing"

	"github.com/rcm-cli/rcm/internal/testbed"
)

func TestReshardTakesInProportionAndLowestFirst(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 3, Replicas: 1})
	c.Load(20_000, 20)
	testbed.LoadEveryType(t, c.Client())
	want, target := c.Contents(), c.Masters[1]
	args := []string{"reshard", c.Addr(), "--from", "all", "--to", target.ID.Short(), "--slots", "1000"}

	expectUnchanged(t, c, func() {
		plan := decode[movePlan, ignored](rcm(t, append(args, "--dry-run", "--json")...).ok()).Plan
		if plan.Slots != 1000 || len(plan.Moves) != 2 || plan.Keys == 0 {
			t.Errorf("got the plan %+v", plan)
		}
		rcm(t, args...).exits(1).says("--yes")
		command(t, args...).input("no\n").run().exits(1).says("declined")
	})

	writer := c.StartWriter()
	command(t, args...).input("yes\n").run().ok().says("5462   6462   +1000", "Moved 1,000 slots")
	expectSlots(t, c, target, "0-499,5461-11422")
	expectSound(t, target)
	want.Expect(t, writer.Verify())

	args = []string{"reshard", c.Addr(), "--to", c.Masters[0].Addr(), "--slot-range", "0-99,16383", "--yes", "--json"}
	for _, slots := range []int{101, 0} {
		if got := decode[ignored, moveResult](rcm(t, args...).ok()).Result.Slots; got != slots {
			t.Errorf("%d slots moved, want %d", got, slots)
		}
		expectSlots(t, c, c.Masters[0], "0-99,500-5460,16383")
	}
}

func TestMovesRefuseBadInputInOneLine(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 2, Replicas: 1})
	names := strings.NewReplacer("A", c.Masters[0].Addr(), "B", c.Masters[1].Addr(), "R", c.Replicas[0].Addr())
	expectUnchanged(t, c, func() {
		for _, test := range []struct {
			line string
			code int
			says string
		}{
			{"reshard A", 2, "without a terminal"},
			{"reshard A --from all --to B --slots 0", 2, "above 0"},
			{"reshard A --from all --to B --slots ten", 2, "whole number"},
			{"reshard A --from all --to B --slots 20000", 2, "only 16384"},
			{"reshard A --from all --to B --slots 9000", 1, "the sources own 8192"},
			{"reshard A --from= --to B --slots 1", 2, "--from is empty"},
			{"reshard A --from all,A --to B --slots 1", 2, "either nodes or all"},
			{"reshard A --from B --to B --slots 1", 1, "both a source and the target"},
			{"reshard A --from A --to R --slots 1", 1, "is a replica"},
			{"reshard A --from nobody --to B --slots 1", 1, "no single node"},
			{"reshard A --to B --slot-range 5-1", 2, "--slot-range"},
			{"reshard A --to B --slot-range 16384", 2, "--slot-range"},
			{"reshard A --to B --slot-range 1 --slots 1", 2, "exclude each other"},
			{"reshard A --to B --slot-range 1 --rate fast", 2, "20MB"},
			{"reshard A --to B --slot-range 1 --max-stall 5", 2, "5ms"},
			{"reshard A --to B --slot-range 1 --atomic yes", 2, "auto, always or never"},
			{"rebalance A --weight A", 2, "NODE=W"},
			{"rebalance A --weight A=-1", 2, "from 0 up"},
			{"rebalance A --weight A=nan", 2, "from 0 up"},
			{"rebalance A --weight A=1 --weight A=2", 2, "both 1 and 2"},
			{"rebalance A --weight A=0 --weight B=0", 1, "weight above 0"},
			{"rebalance A --weight R=2,A=3", 2, "both 2 and 3"},
			{"rebalance A --weight nobody=2", 1, "no single node"},
			{"rebalance A --threshold -1", 2, "from 0 up"},
		} {
			r := rcm(t, append(strings.Fields(names.Replace(test.line)), "--yes")...).exits(test.code).says(test.says)
			if strings.Count(r.stdout+r.stderr, "\n") != 1 {
				t.Errorf("want one line, but %s", r)
			}
		}
	})
}

func TestReshardAsksAtATerminal(t *testing.T) {
	t.Parallel()
	const down = "\x1b[B"
	c := testbed.NewCluster(t, testbed.Layout{Masters: 4})
	_, snapshot := c.Observe()
	masters := snapshot.Masters() // in the order of the lists

	expectUnchanged(t, c, func() {
		atTerminal(t, "reshard", c.Addr()).expect("Which master gets the slots?").press("\x03").wait().exits(130)

		pickTarget := func() *terminal {
			return atTerminal(t, "reshard", c.Addr(), "--slots", "6", "--dry-run", "--to", masters[0].Address.String()).expect("several of them")
		}
		pickTarget().press(keyEnter).wait().ok().says("6 slots").omits("invalid")
		pickTarget().press("several" + keyEnter).expect("Mark each").expect(masters[3].String()).press(keyEnter).
			expect("mark at least one").expect(masters[3].String()).press(" " + down + " " + keyEnter).wait().ok().says("6 slots").omits("invalid")
	})

	atTerminal(t, "reshard", c.Addr()).
		expect("Which master gets the slots?").expect(masters[3].String()).press(down+"\r").
		expect("Which masters give them?").expect("several of them").press(down+"\r").
		answer("How many slots", "lots\r").expect("write a number").answer("How many slots", "7\r").
		answer("Move these slots?", "y\r").wait().ok().says("Moved 7 slots")
	_, after := c.Observe()
	if got, want := after.Node(masters[1].ID).Slots, masters[1].Slots.Union(masters[0].Slots.Lowest(7)); !got.Equal(want) {
		t.Errorf("the target has %s, want %s", got, want)
	}
}
