// Command manual writes the man pages and shell completions for rcm's packages.
// It is a program of its own so that rcm does not carry a Markdown renderer.
package main

import (
	"errors"
	"log"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/cobra/doc"

	"github.com/rcm-cli/rcm/internal/cli"
)

func main() {
	if len(os.Args) != 2 {
		log.Fatal("usage: manual DIR")
	}
	if err := write(os.Args[1]); err != nil {
		log.Fatal(err)
	}
}

func write(dir string) error {
	man, completions := filepath.Join(dir, "man"), filepath.Join(dir, "completions")
	if err := errors.Join(os.MkdirAll(man, 0o750), os.MkdirAll(completions, 0o750)); err != nil { //nolint:gosec // the caller names the directory
		return err
	}
	root := cli.Commands()
	prepareForMarkdown(root)
	return errors.Join(
		doc.GenManTree(root, &doc.GenManHeader{Source: "rcm", Manual: "rcm manual"}, man),
		root.GenBashCompletionFileV2(filepath.Join(completions, "rcm.bash"), true),
		root.GenZshCompletionFile(filepath.Join(completions, "_rcm")),
		root.GenFishCompletionFile(filepath.Join(completions, "rcm.fish"), true),
	)
}

// prepareForMarkdown keeps indented lists in descriptions from being run together.
func prepareForMarkdown(cmd *cobra.Command) {
	cmd.DisableAutoGenTag = true
	paragraphs := strings.Split(cmd.Long, "\n\n")
	for i, paragraph := range paragraphs {
		if strings.Contains("\n"+paragraph, "\n  ") {
			paragraphs[i] = "```\n" + paragraph + "\n```"
		}
	}
	cmd.Long = strings.Join(paragraphs, "\n\n")
	for _, subcommand := range cmd.Commands() {
		prepareForMarkdown(subcommand)
	}
}
