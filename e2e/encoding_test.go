package e2e

import (
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"

	"github.com/rcm-cli/rcm/internal/testbed"
)

func TestLoginFilesAreUTF8UnlessTheyHaveAByteOrderMark(t *testing.T) {
	t.Parallel()
	const password = "sécret"
	authority := testbed.NewAuthority(t)
	client := authority.Issue()
	server := testbed.Start(t, testbed.Spec{Password: password, TLS: authority.Issue("127.0.0.1")})
	files := map[string]string{"--password-file": fileWith(t, "password", password+"\n"), "--cacert": authority.File, "--cert": client.File, "--key": client.KeyFile}

	// ping logs in with the file of one flag saved in another encoding.
	ping := func(changed string, saved encoding.Encoding) result {
		args := []string{"call", server.Addr(), "PING", "--tls"}
		for flag, path := range files {
			if flag == changed {
				text, err := os.ReadFile(path)
				testbed.Must(t, err)
				if flag != "--password-file" {
					text = append([]byte("# café\n"), text...)
				}
				text, err = saved.NewEncoder().Bytes(text)
				testbed.Must(t, err)
				path = fileWith(t, "saved", string(text))
			}
			args = append(args, flag, path)
		}
		return rcm(t, args...).omits("cret")
	}
	for flag := range files {
		ping(flag, unicode.UTF8BOM).ok()
		for _, order := range []unicode.Endianness{unicode.LittleEndian, unicode.BigEndian} {
			ping(flag, unicode.UTF16(order, unicode.UseBOM)).ok()
			ping(flag, unicode.UTF16(order, unicode.IgnoreBOM)).exits(2).says(flag, "saved: line 1", "UTF-16 without a byte order mark", "save it as UTF-8")
		}
		ping(flag, charmap.Windows1252).exits(2).says(flag, "saved: line 1 is not UTF-8", "save it as UTF-8")
	}

	wide := fileWith(t, "ca.pem", "-\x00-\x00")
	rcm(t, "info", server.Addr(), "--tls", "--cacertdir", filepath.Dir(wide)).exits(2).says("ca.pem: line 1", "UTF-16 without a byte order mark")

	fromCommand := command(t, "info", server.Addr(), "--password-command", `set -x; cat "$FILE"; cat "$FILE" >&2`)
	fromCommand.env("FILE=" + fileWith(t, "password", "s\xe9cret")).run().exits(1).says("line 1 is not UTF-8").omits("cret")
}
