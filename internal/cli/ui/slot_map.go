package ui

import (
	"fmt"
	"slices"
	"strings"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

const (
	cellsPerRow = 64
	unowned     = -1
)

// ownerMark returns the letter that stands for an owner. Letters repeat in a
// large cluster, where the order tells them apart.
func ownerMark(owner int) string {
	const marks = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz"
	return string(marks[owner%len(marks)])
}

// renderSlotMap draws the slots as rows of letters, with enough rows that an owner of average
// size gets four letters.
func renderSlotMap(p *Page, owners []cluster.SlotSet) {
	const mostRows = 16
	rows := 1
	for rows < mostRows && rows*cellsPerRow < 4*len(owners) {
		rows *= 2
	}
	slotsPerCell := cluster.SlotCount / cellsPerRow / rows
	cells := mapCells(owners, slotsPerCell)
	colours := []Style{"36", "33", "35", "32", "34"}
	for row := range rows {
		first := row * cellsPerRow * slotsPerCell
		p.Write(Faint, fmt.Sprintf("%5d ", first))
		for rest := cells[row*cellsPerRow:][:cellsPerRow]; len(rest) > 0; {
			owner, run := rest[0], 1
			for run < len(rest) && rest[run] == owner {
				run++
			}
			if rest = rest[run:]; owner == unowned {
				p.Write(Bad, strings.Repeat(".", run))
			} else {
				p.Write(colours[owner%len(colours)], strings.Repeat(ownerMark(owner), run))
			}
		}
		p.Styledf(Faint, " %d", first+cellsPerRow*slotsPerCell-1)
	}
	legend := fmt.Sprintf("A letter is the main owner of %d slots.", slotsPerCell)
	if slices.Contains(cells, unowned) {
		legend += " A dot has slots with no owner."
	}
	p.Styledf(Faint, "      %s", legend)
}

// mapCells returns who owns most of each cell. One slot without an owner marks its whole cell
// as unowned, so that every gap is visible.
func mapCells(owners []cluster.SlotSet, slotsPerCell int) []int {
	ownerOf := slices.Repeat([]int{unowned}, cluster.SlotCount)
	for owner, slots := range owners {
		for slot := range slots.All() {
			ownerOf[slot] = owner
		}
	}
	var cells []int
	for cell := range slices.Chunk(ownerOf, slotsPerCell) {
		shares, largest := map[int]int{}, cell[0]
		for _, owner := range cell {
			if shares[owner]++; shares[owner] > shares[largest] {
				largest = owner
			}
		}
		if shares[unowned] > 0 {
			largest = unowned
		}
		cells = append(cells, largest)
	}
	return cells
}
