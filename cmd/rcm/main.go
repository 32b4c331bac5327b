// Command rcm manages Redis and Valkey clusters.
package main

import (
	"os"

	"github.com/rcm-cli/rcm/internal/cli"
)

func main() {
	os.Exit(cli.Main(os.Args[1:], os.Stdin, os.Stdout, os.Stderr, os.Getenv))
}
