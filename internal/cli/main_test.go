package cli

import (
	"strings"
)

func runMain(args ...string) (code int, output string) {
	var text strings.Builder
	return Main(args, strings.NewReader(""), &text, &text, func(string) string { return "" }), text.String()
}
