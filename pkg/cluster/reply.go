package cluster

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/redis/go-redis/v9"

	"github.com/rcm-cli/rcm/internal/support/list"
)

// Command is a command's name followed by its arguments, which may be binary.
type Command []string

// name leaves out the arguments, which can hold passwords and values. It goes by
// words, since a user may have typed "AUTH secret" as one argument.
func (c Command) name() string {
	if len(c) == 0 || strings.TrimSpace(c[0]) == "" {
		return ""
	}
	words := strings.Fields(strings.Join(c[:min(len(c), 2)], " "))
	switch name := strings.ToUpper(words[0]); name {
	case "ACL", "CLIENT", "CLUSTER", "CONFIG", "FUNCTION", "MEMORY", "MODULE", "OBJECT", "PUBSUB", "SENTINEL":
		return strings.ToUpper(strings.Join(words[:min(len(words), 2)], " "))
	default:
		return name
	}
}

// Reply is a node's answer to one command, or the failure to get one. The
// accessors return the zero value for a reply of another kind.
type Reply struct {
	Err   error // a [*CommandError], or a [Refusal] inside an array
	value any   // go-redis's string, int64, []any or nil
}

// IsNil reports whether the node answered with a null.
func (r Reply) IsNil() bool { return r.Err == nil && r.value == nil }

// IsArray reports whether the node answered with an array, empty or not.
func (r Reply) IsArray() bool {
	_, ok := r.value.([]any)
	return ok
}

// IsInt reports whether the node answered with a number.
func (r Reply) IsInt() bool {
	_, ok := r.value.(int64)
	return ok
}

// Text returns a string, a status or the digits of a number.
func (r Reply) Text() string {
	if n, ok := r.value.(int64); ok {
		return strconv.FormatInt(n, 10)
	}
	text, _ := r.value.(string)
	return text
}

// Int returns a number, or the number that a string spells.
func (r Reply) Int() int64 {
	if n, ok := r.value.(int64); ok {
		return n
	}
	return toInt(r.Text())
}

// Items returns the elements of an array.
func (r Reply) Items() []Reply {
	values, _ := r.value.([]any)
	items := make([]Reply, len(values))
	for i, value := range values {
		if refusal, ok := value.(redis.Error); ok {
			items[i].Err = newRefusal(refusal)
		} else {
			items[i].value = value
		}
	}
	return items
}

// Strings returns the elements of an array as text.
func (r Reply) Strings() []string {
	values, _ := r.value.([]any)
	texts := make([]string, len(values))
	for i, value := range values {
		texts[i] = Reply{value: value}.Text()
	}
	return texts
}

// Fields reads an array in which names and values alternate.
func (r Reply) Fields() map[string]Reply {
	items := r.Items()
	fields := make(map[string]Reply, len(items)/2)
	for i := 0; i+1 < len(items); i += 2 {
		fields[items[i].Text()] = items[i+1]
	}
	return fields
}

// Replies are the answers to a pipeline, one for each command.
type Replies []Reply

// Err returns the first error among the replies.
func (r Replies) Err() error {
	failed, _ := list.Find(r, func(reply Reply) bool { return reply.Err != nil })
	return failed.Err
}

// Info holds named fields from INFO, CLUSTER INFO or CONFIG GET. A missing one reads as empty or zero.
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
