package cli

import (
	"cmp"
	"regexp"
	"runtime"
	"runtime/debug"
	"strings"

	"github.com/spf13/cobra"

	"github.com/rcm-cli/rcm/internal/cli/view"
	"github.com/rcm-cli/rcm/internal/support/list"
)

// release is set by the linker in a release build.
var release string

func (a *app) newVersionCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "version",
		Short: "Print rcm's version and commit",
		Example: `  rcm version
  rcm version --json`,
		Run: func(*cobra.Command, []string) { a.console.Result(ownVersion()) },
	}
}

func ownVersion() view.Version {
	build, _ := debug.ReadBuildInfo()
	return versionOf(release, cmp.Or(build, &debug.BuildInfo{}))
}

// versionOf falls back on what the go command records in every binary.
func versionOf(release string, build *debug.BuildInfo) view.Version {
	version := view.Version{
		Version:  strings.TrimPrefix(cmp.Or(release, strings.Trim(build.Main.Version, "()"), "devel"), "v"),
		Go:       runtime.Version(),
		Platform: runtime.GOOS + "/" + runtime.GOARCH,
	}
	// A module that was downloaded has no repository, but an untagged version ends in its commit.
	if match := regexp.MustCompile(`\d{14}-([0-9a-f]{12})`).FindStringSubmatch(build.Main.Version); match != nil {
		version.Commit = match[1]
	}
	if revision, found := list.Find(build.Settings, func(s debug.BuildSetting) bool { return s.Key == "vcs.revision" }); found {
		version.Commit = revision.Value
	}
	return version
}
