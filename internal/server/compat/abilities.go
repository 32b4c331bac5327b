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

// ReadAbilities asks a node. It goes by the release where the node will not say.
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
	a := Abilities{format: format{number: formatOfRelease(info.Version()), version: info.Version()}, modules: map[string]int{}}
	for name, number := range info.Modules() {
		version, _ := strconv.Atoi(number) // one without a number is as old as any
		a.addModule(name, version)
	}
	return a
}

func (a Abilities) addModule(name string, version int) {
	if name != "lua" { // Valkey's scripting engine, which has no keys
		a.modules[name] = version
	}
}

// CheckLoads says why a node may not load the data of another, if so. Abilities that were not
// read are taken from INFO.
func CheckLoads(to, from *cluster.Node, toHas, fromHas Abilities) error {
	if toHas.modules == nil || fromHas.modules == nil {
		toHas, fromHas = abilitiesIn(to.Info), abilitiesIn(from.Info)
	}
	return toHas.loads(fromHas, to.String(), from.String())
}

func (a Abilities) loads(from Abilities, name, source string) error {
	if !a.loadsFormat(from) {
		verb := "cannot"
		if a.format.number == unknownFormat || from.format.number == unknownFormat {
			verb = "may not"
		}
		return fmt.Errorf("%s runs %s, which %s load the dump format of %s on %s", name, a.format.version, verb, from.format.version, source)
	}
	for _, module := range slices.Sorted(maps.Keys(from.modules)) {
		if _, loaded := a.modules[module]; !loaded {
			return fmt.Errorf("%s has the module %q and %s does not, so its keys could not be loaded", source, module, name)
		}
	}
	return nil
}

func (a Abilities) loadsFormat(from Abilities) bool {
	return a.format.relaxed || a.format.loads(from.format)
}

// remedy goes with an error of loads.
func (a Abilities) remedy(from Abilities) string {
	switch {
	case a.loadsFormat(from):
		return "load it there first"
	case a.format.number == unknownFormat || from.format.number == unknownFormat:
		return "allow FUNCTION DUMP on both so that rcm can tell, or upgrade it first"
	}
	return "upgrade it first"
}

// UnportableACLRule reports whether a word of ACL LIST is a default that older releases do not know.
func UnportableACLRule(word string) bool { return word == "alldbs" }
