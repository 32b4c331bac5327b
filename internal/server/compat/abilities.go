package compat

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strconv"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Abilities is what a server has said that it can load.
type Abilities struct {
	format     format
	modules    map[string]int // their versions
	canRestore bool
}

// ReadAbilities asks a node what it can load. Where a command is denied, its version decides.
func ReadAbilities(ctx context.Context, conn cluster.Conn, node *cluster.Node) (Abilities, error) {
	// FUNCTION DUMP has the footer of any dump, and needs no key.
	replies := conn.Pipeline(ctx,
		cluster.Command{"FUNCTION", "DUMP"}, cluster.Command{"CONFIG", "GET", "rdb-version-check"},
		cluster.Command{"COMMAND", "INFO", "restore-asking"}, cluster.Command{"MODULE", "LIST"})
	for _, reply := range replies {
		if reply.Err != nil && !cluster.Unavailable(reply.Err) && !Is(reply.Err, MasterDown) {
			return Abilities{}, reply.Err
		}
	}
	a := abilitiesIn(node.Info)
	a.canRestore = !slices.ContainsFunc(replies[2].Items(), cluster.Reply.IsNil)
	a.format.number = cmp.Or(formatIn(replies[0].Text()), a.format.number)
	a.format.relaxed = replies[1].Fields()["rdb-version-check"].Text() == "relaxed"
	for _, module := range replies[3].Items() { // Redis 5.0 has none in INFO
		a.addModule(module.Fields()["name"].Text(), int(module.Fields()["ver"].Int()))
	}
	return a, nil
}

func abilitiesIn(info cluster.Info) Abilities {
	a := Abilities{format: formatByRelease(info.Version()), modules: map[string]int{}}
	for name, number := range info.Modules() {
		version, _ := strconv.Atoi(number) // a module without a version counts as the oldest
		a.addModule(name, version)
	}
	return a
}

func (a Abilities) addModule(name string, version int) {
	if name != "lua" { // Valkey's scripting engine, which has no keys
		a.modules[name] = version
	}
}

// CheckLoads fails if a node may be unable to load the data of another. If the abilities of
// either were not read, both are judged by their INFO.
func CheckLoads(to, from *cluster.Node, toHas, fromHas Abilities) error {
	if toHas.modules == nil || fromHas.modules == nil {
		toHas, fromHas = abilitiesIn(to.Info), abilitiesIn(from.Info)
	}
	_, err := toHas.loads(fromHas, to.String(), from.String())
	return err
}

// loads fails, with a remedy, if a server may be unable to load the data of a source.
func (a Abilities) loads(from Abilities, name, source string) (remedy string, err error) {
	if !a.format.relaxed && !a.format.loads(from.format) {
		verb, remedy := "cannot", "upgrade it first"
		if a.format.number == unknownFormat || from.format.number == unknownFormat {
			verb, remedy = "may not", "allow FUNCTION DUMP on both so that rcm can tell, or upgrade it first"
		}
		return remedy, fmt.Errorf("%s runs %s, which %s load the dump format of %s on %s", name, a.format.version, verb, from.format.version, source)
	}
	for _, module := range slices.Sorted(maps.Keys(from.modules)) {
		if _, loaded := a.modules[module]; !loaded {
			return "load it there first", fmt.Errorf("%s has the module %q and %s does not, so its keys could not be loaded", source, module, name)
		}
	}
	return "", nil
}
