package textfile

import (
	"strings"
	"testing"
)

func TestAByteOrderMarkIsHonouredAndAllElseIsUTF8(t *testing.T) {
	for _, raw := range []string{"pé\n", "\ufeffpé\n", "\xff\xfep\x00\xe9\x00\n\x00", "\xfe\xff\x00p\x00\xe9\x00\n"} {
		if text, err := Decode([]byte(raw)); err != nil || string(text) != "pé\n" {
			t.Errorf("%q: got %q, %v", raw, text, err)
		}
	}
}

func TestOtherEncodingsAreRefusedWithTheirCause(t *testing.T) {
	const unmarked = "line 1 has a NUL byte, as binary data and UTF-16 without a byte order mark do"
	for name, test := range map[string]struct{ raw, want string }{
		"UTF-16LE":                  {"p\x00\xe9\x00", unmarked},
		"UTF-16BE":                  {"\x00p\x00\xe9", unmarked},
		"UTF-32 with a mark":        {"\xff\xfe\x00\x00p\x00\x00\x00", unmarked},
		"Windows-1252":              {"one\ns\xe9cret\n", "line 2 is not UTF-8"},
		"Windows-1252 after a mark": {"\ufeffs\xe9cret", "line 1 is not UTF-8"},
	} {
		_, err := Decode([]byte(test.raw))
		if err == nil || !strings.HasPrefix(err.Error(), test.want) || !strings.HasSuffix(err.Error(), "save it as UTF-8 text") || strings.Contains(err.Error(), "cret") {
			t.Errorf("%s: got %v", name, err)
		}
	}
}
