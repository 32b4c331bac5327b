package cluster

import (
	"strconv"
	"strings"

	"github.com/redis/go-redis/v9"

	"github.com/rcm-cli/rcm/internal/support/list"
)

// Command is a command's name followed by its arguments, which may be binary.
type Command []string

// name leaves out the arguments, which can hold passwords and values.
func (c Command) name() string {
	if len(c) == 0 {
		return ""
	}
	switch name := strings.ToUpper(c[0]); name {
	case "ACL", "CLIENT", "CLUSTER", "CONFIG", "FUNCTION", "MEMORY", "MODULE", "OBJECT", "PUBSUB", "SENTINEL":
		return strings.ToUpper(strings.Join(c[:min(len(c), 2)], " "))
	default:
		return name
	}
}

// tracedName is name for a command from a user, who may have typed "AUTH secret" as one word.
func (c Command) tracedName() string {
	firstWord := func(text string) string { return append(strings.Fields(text), "")[0] }
	return Command(list.Map(c[:min(len(c), 2)], firstWord)).name()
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
