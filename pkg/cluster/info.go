package cluster

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/rcm-cli/rcm/internal/support/list"
)

// Info holds named fields from INFO, CLUSTER INFO or CONFIG GET. A field that
// the server did not give reads as empty or zero.
type Info map[string]string

const modulePrefix = "module:"

func (i Info) add(text string) {
	for line := range strings.Lines(text) {
		name, value, ok := strings.Cut(strings.TrimSpace(line), ":")
		if !ok || strings.HasPrefix(name, "#") {
			continue
		}
		if name == "module" { // the one field that repeats
			name = modulePrefix + part(value, "name")
		}
		i[name] = value
	}
}

// Int returns a field as a number.
func (i Info) Int(name string) int64 { return toInt(i[name]) }

// Part returns one part of a field such as "db0:keys=3,expires=0".
func (i Info) Part(name, partName string) string { return part(i[name], partName) }

// IntPart returns [Info.Part] as a number.
func (i Info) IntPart(name, partName string) int64 { return toInt(i.Part(name, partName)) }

func toInt(text string) int64 {
	n, _ := strconv.ParseInt(text, 10, 64)
	return n
}

func part(value, name string) string {
	for item := range strings.SplitSeq(value, ",") {
		if key, value, _ := strings.Cut(item, "="); key == name {
			return value
		}
	}
	return ""
}

// Databases returns the numbers of the databases that hold keys, ascending.
func (i Info) Databases() []int {
	var numbers []int
	for name := range i {
		if digits, ok := strings.CutPrefix(name, "db"); ok {
			if number, err := strconv.Atoi(digits); err == nil && i.KeysIn(number) > 0 {
				numbers = append(numbers, number)
			}
		}
	}
	slices.Sort(numbers)
	return numbers
}

// KeysIn returns the number of keys in one database.
func (i Info) KeysIn(database int) int64 { return i.IntPart("db"+strconv.Itoa(database), "keys") }

// Keys returns the number of keys in all databases.
func (i Info) Keys() int64 { return list.Sum(i.Databases(), i.KeysIn) }

// Modules returns the version of each loaded module, by name. Redis 5.0 does
// not list them in INFO.
func (i Info) Modules() map[string]string {
	modules := map[string]string{}
	for field, value := range i {
		if name, ok := strings.CutPrefix(field, modulePrefix); ok {
			modules[name] = part(value, "ver")
		}
	}
	return modules
}

// Version returns the server's product and version.
func (i Info) Version() Version {
	// Valkey also claims a redis_version, which stays at 7.2.4.
	version := Version{Valkey: i["valkey_version"] != ""}
	numbers := strings.Split(cmp.Or(i["valkey_version"], i["redis_version"]), ".")
	for place, field := range []*int{&version.Major, &version.Minor, &version.Patch} {
		if place < len(numbers) {
			*field = int(toInt(numbers[place]))
		}
	}
	return version
}

// Version names a server release. The zero value is an unknown one.
type Version struct {
	Valkey              bool
	Major, Minor, Patch int
}

// AtLeast compares with a release of the same product. Redis and Valkey share
// their history up to 7.2.
func (v Version) AtLeast(major, minor int) bool {
	return v.Major > major || v.Major == major && v.Minor >= minor
}

// String returns, for example, "Valkey 8.0.1".
func (v Version) String() string {
	product := "Redis"
	switch {
	case v.Major == 0:
		return "unknown"
	case v.Valkey:
		product = "Valkey"
	}
	return fmt.Sprintf("%s %d.%d.%d", product, v.Major, v.Minor, v.Patch)
}
