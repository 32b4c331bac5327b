package transfer

import (
	"fmt"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/support/phrase"
)

// The ways in which a copy can be incomplete.
const (
	DatabaseLeftOut risk.Code = "database-left-out"
	HiddenFunctions risk.Code = "hidden-functions"
	UnservedKeys    risk.Code = "unserved-keys"
	KeysLeftOut     risk.Code = "keys-left-out"
	StateLeftOut    risk.Code = "state-left-out"
)

// Gaps returns what the run has found that it cannot bring to the target.
func (r Report) Gaps() (gaps []risk.Risk) {
	if len(r.Problems) > 0 {
		gaps = append(gaps, risk.Risk{
			Code: KeysLeftOut, Flag: risk.Partial,
			Message: fmt.Sprintf("%s cannot be copied, such as %s", phrase.Count(len(r.Problems), "item"), r.Problems[0]),
		})
	}
	if r.firstLoss != nil {
		gaps = append(gaps, risk.Risk{
			Code: StateLeftOut, Flag: risk.Partial,
			Message: fmt.Sprintf("some keys have arrived without a part of their state, and stay on the source, such as %s", r.firstLoss),
		})
	}
	if r.Unserved > 0 {
		gaps = append(gaps, unservedRisk(phrase.Count(r.Unserved, "key"), r.firstUnserved))
	}
	return gaps
}

func unservedRisk(howMany string, example Stray) risk.Risk {
	return risk.Risk{
		Code: UnservedKeys, Flag: risk.Partial,
		Remedy: "for a twemproxy pool, make sure that the proxy runs with this very file and see --pool-arch; for a cluster, run rcm fix on it first",
		Message: fmt.Sprintf("%s would be left out, since clients look for them on another server, which lacks them or has an older value, such as %s on %s",
			howMany, phrase.Key(example.Key), example.Part),
	}
}
