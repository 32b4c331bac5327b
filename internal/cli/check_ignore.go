package cli

import (
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/rcm-cli/rcm/internal/health"
)

// ignoreFlag is --ignore.
type ignoreFlag []health.Code

func (f *ignoreFlag) register(cmd *cobra.Command) {
	cmd.Flags().Var(f, "ignore", "do not count the findings with this `CODE`")
	_ = cmd.RegisterFlagCompletionFunc("ignore", completeCodes) // the flag exists, and has no other
}

func (f *ignoreFlag) String() string { return "" }
func (f *ignoreFlag) Type() string   { return "stringSlice" }

func (f *ignoreFlag) Set(text string) error {
	for item := range strings.SplitSeq(text, ",") {
		switch code := health.Code(strings.ToLower(strings.TrimSpace(item))); {
		case code == "": // as from an empty shell variable
		case slices.Contains(health.Codes(), code):
			*f = append(*f, code)
		default:
			if near := codesLike(string(code)); len(near) > 0 {
				return usagef("no finding has the code %.40q (did you mean %s?)", code, strings.Join(near, " or "))
			}
			return usagef("no finding has the code %.40q; a code follows the severity in a report, as in \"warning %s\"", code, health.NoReplica)
		}
	}
	return nil
}

// codesLike matches codes by any of their words, or else by their spelling.
func codesLike(typed string) []string {
	var codes, withWord []string
	for _, code := range health.Codes() {
		if codes = append(codes, string(code)); slices.Contains(strings.Split(string(code), "-"), typed) {
			withWord = append(withWord, string(code))
		}
	}
	if withWord != nil {
		return withWord
	}
	return nearest(typed, codes)
}

func completeCodes(_ *cobra.Command, _ []string, typed string) (offers []string, _ cobra.ShellCompDirective) {
	earlier := typed[:strings.LastIndexByte(typed, ',')+1]
	for _, code := range health.Codes() {
		if offer := earlier + string(code); strings.HasPrefix(offer, typed) {
			offers = append(offers, offer)
		}
	}
	return offers, cobra.ShellCompDirectiveNoFileComp
}
