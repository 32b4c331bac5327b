package compat

import (
	"regexp"
	"slices"
	"strings"
)

// What is known of HOTKEYS START.
const (
	HotKeysReleases   = "Redis 8.6 or later"
	MaxHotKeys        = 64 // that one capture reports
	MaxHotKeysSeconds = 1_000_000
)

// CoreTypes are the types of key that every release has.
var CoreTypes = []string{"string", "list", "set", "zset", "hash", "stream"}

var (
	newerTypes = []string{"array"}
	// No command lists the types that modules add. These are those of the servers' own makers.
	moduleTypes = []string{"ReJSON-RL", "vectorset", "TSDB-TYPE", "MBbloom--", "MBbloomCF", "CMSk-TYPE", "TopK-TYPE", "TDIS-TYPE", "bloomfltr"}
	// Servers demand this form of a module's type.
	moduleTypeName = regexp.MustCompile(`^[\w-]{9}$`)
	typeSynonyms   = map[string]string{
		"json": "ReJSON-RL", "timeseries": "TSDB-TYPE", "sortedset": "zset", "sorted-set": "zset", "sorted_set": "zset",
		"geo": "zset", "hashtable": "hash", "bitmap": "string", "hyperloglog": "string",
	}
)

// TypeOrigin says where a type of key comes from.
type TypeOrigin int

// The origins.
const (
	NoSuchType    TypeOrigin = iota
	BuiltIn                  // in some release at least
	KnownModule              // a well-known module has it
	PerhapsModule            // a module could have such a name
)

// OriginOfType judges a name as SCAN's TYPE option would take it, in any case.
func OriginOfType(name string) TypeOrigin {
	same := func(known string) bool { return strings.EqualFold(known, name) }
	switch {
	case slices.ContainsFunc(slices.Concat(CoreTypes, newerTypes), same):
		return BuiltIn
	case slices.ContainsFunc(moduleTypes, same):
		return KnownModule
	case moduleTypeName.MatchString(name) && TypeMeantBy(name) == "":
		return PerhapsModule
	}
	return NoSuchType
}

// TypeMeantBy returns the servers' name for a type that people call otherwise, or "".
func TypeMeantBy(name string) string { return typeSynonyms[strings.ToLower(name)] }
