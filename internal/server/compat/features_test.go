package compat

import (
	"io/fs"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

func TestWhichReleasesHaveWhichFeatures(t *testing.T) {
	servers := []string{
		"unknown", "redis 5.0.14", "redis 6.0.20", "redis 6.2.6", "redis 7.0.5", "redis 7.0.15", "redis 7.2.11", "redis 7.4.7", "redis 8.2.0", "redis 8.4.0",
		"redis 8.6.2", "redis 8.8.0",
		"valkey 7.2.5", "valkey 8.0.1", "valkey 8.1.0", "valkey 9.0.3",
	}
	for name, test := range map[string]struct {
		Feature
		has string // an x for each server, in that order
	}{
		"ACL":                    {ACL, "..xxxxxxxxxx xxxx"},
		"ModulesInInfo":          {ModulesInInfo, "..xxxxxxxxxx xxxx"},
		"StreamInfoFull":         {StreamInfoFull, "..xxxxxxxxxx xxxx"},
		"CreateConsumer":         {CreateConsumer, "...xxxxxxxxx xxxx"},
		"Functions":              {Functions, "....xxxxxxxx xxxx"},
		"ConfigGetMany":          {ConfigGetMany, "....xxxxxxxx xxxx"},
		"SubcommandStats":        {SubcommandStats, "....xxxxxxxx xxxx"},
		"StreamCounters":         {StreamCounters, "....xxxxxxxx xxxx"},
		"HashFieldTTLs":          {HashFieldTTLs, ".......xxxxx ...x"},
		"IdempotentStreams":      {IdempotentStreams, "..........xx ...."},
		"ReleasedEntries":        {ReleasedEntries, "...........x ...."},
		"SlotStats":              {SlotStats, "........xxxx .xxx"},
		"ClusterDatabases":       {ClusterDatabases, "............ ...x"},
		"MigrateSlots":           {MigrateSlots, "............ ...x"},
		"MigrationImport":        {MigrationImport, ".........xxx ...."},
		"BroadcastsClaims":       {BroadcastsClaims, "...xxxxxxxxx xxxx"},
		"GossipsForget":          {GossipsForget, "......xxxxxx xxxx"},
		"ReplicatesSetSlot":      {ReplicatesSetSlot, "............ xxxx"},
		"TakesAbandonedImports":  {TakesAbandonedImports, "............ xxxx"},
		"PromotionDeletesStrays": {PromotionDeletesStrays, "............ xxxx"},
		"LoadsMastersEpoch":      {LoadsMastersEpoch, "..xx........ ...."},
		"RestartsElections":      {RestartsElections, "............ ..xx"},
		"CLIAllowsFewMasters":    {CLIAllowsFewMasters, "............ ..xx"},
		"HidesStrays":            {HidesStrays, ".........xxx ...."},
		"AOFLoadCountsErrors":    {AOFLoadCountsErrors, "............ ...x"},
		"MigrateSkipsPassword":   {MigrateSkipsPassword, ".....xxxxxxx xxxx"},
		"DropsNewestSlots":       {DropsNewestSlots, "....xx...... ...."},
	} {
		for i, mark := range strings.ReplaceAll(test.has, " ", "") {
			if got := test.In(formatOf(servers[i]).version); got != (mark == 'x') {
				t.Errorf("%s in %s: %t", name, servers[i], got)
			}
		}
	}
}

func TestEachRefusalIsOfItsOwnClassesOnly(t *testing.T) {
	const target = "ERR Target instance replied with error: "
	classes := map[string]ErrorClass{
		"Loading": Loading, "Busy": Busy, "ClusterDown": ClusterDown, "MasterDown": MasterDown, "ReadOnly": ReadOnly, "NoReplicas": NoReplicas,
		"SaveFailed": SaveFailed, "OutOfMemory": OutOfMemory, "TooManyClients": TooManyClients, "InProgress": InProgress, "NoConfigFile": NoConfigFile,
		"LoginRefused": LoginRefused, "NeedsNoLogin": NeedsNoLogin, "Denied": Denied, "UnknownCommand": UnknownCommand, "WrongArity": WrongArity,
		"Moved": Moved, "Ask": Ask, "TryAgain": TryAgain, "KeyExists": KeyExists, "KeyChanged": KeyChanged, "MigrateIO": MigrateIO,
		"MigrateConnect": MigrateConnect, "MigrateSyntax": MigrateSyntax, "NoMigration": NoMigration, "MigrationEnding": MigrationEnding,
		"UnknownNode": UnknownNode, "NotAMaster": NotAMaster, "SlotUnassigned": SlotUnassigned, "EpochTaken": EpochTaken,
		"UnknownGroup": UnknownGroup, "RolesChanged": RolesChanged, "DumpTooNew": DumpTooNew, "DumpUnreadable": DumpUnreadable,
	}
	met := map[string]bool{}
	for _, test := range [][2]string{
		{"Loading", "LOADING Redis is loading the dataset in memory"},
		{"Busy", "BUSY Redis is busy running a script."},
		{"ClusterDown", "CLUSTERDOWN Hash slot not served"},
		{"MasterDown", "MASTERDOWN Link with MASTER is down"},
		{"ReadOnly", "READONLY You can't write against a read only replica."},
		{"NoReplicas", "NOREPLICAS Not enough good replicas to write."},
		{"SaveFailed", "MISCONF Errors writing to the AOF file"},
		{"OutOfMemory", target + "OOM command not allowed when used memory > 'maxmemory'."},
		{"TooManyClients", "ERR max number of clients reached"},
		{"InProgress", "ERR Background save already in progress"},
		{"NoConfigFile", "ERR The server is running without a config file"},
		{"LoginRefused", "WRONGPASS invalid username-password pair or user is disabled."},
		{"LoginRefused", "ERR invalid password"},
		{"NeedsNoLogin", "ERR Client sent AUTH, but no password is set"},
		{"Denied", "NOPERM this user has no permissions to run the 'asking' command"},
		{"UnknownCommand", "ERR unknown command 'FUNCTION'"},
		{"WrongArity", "ERR wrong number of arguments for 'pexpireat' command"},
		{"Moved", target + "MOVED 3 10.0.0.1:7000"},
		{"Ask", "ASK 3 10.0.0.1:7000"},
		{"TryAgain", "TRYAGAIN Multiple keys request during rehashing of slot"},
		{"KeyExists", target + "BUSYKEY Target key name already exists."},
		{"KeyChanged", "WRONGTYPE Operation against a key holding the wrong kind of value"},
		{"DumpTooNew", "ERR DUMP payload version or checksum are wrong"},
		{"DumpUnreadable", "ERR Bad data format"},
		{"MigrateIO", "IOERR error or timeout reading to target instance"},
		{"MigrateIO MigrateConnect", "IOERR error or timeout connecting to the client"},
		{"MigrateSyntax", "ERR When using MIGRATE KEYS option, the key argument must be set to the empty string"},
		{"NoMigration", "ERR No migrations ongoing"},
		{"MigrationEnding", "ERR There is a pending trim for slot 3."},
		{"UnknownNode", "ERR I don't know about node 4b80a694"},
		{"NotAMaster", "ERR I can only replicate a master, not a replica."},
		{"SlotUnassigned", "ERR Slot 3 is already unassigned"},
		{"EpochTaken", "ERR Node config epoch is already non-zero"},
		{"UnknownGroup", "ERR No such master with that name"},
		{"RolesChanged", "ERR Please use SETSLOT only with masters."},
		{"RolesChanged", "ERR Please use SETSLOT only with primaries."},
		{"", "ERR syntax error"},
	} {
		err := &cluster.CommandError{Err: cluster.Refusal(test[1])}
		for name, class := range classes {
			want := strings.Contains(" "+test[0]+" ", " "+name+" ")
			if met[name] = met[name] || want; Is(err, class) != want {
				t.Errorf("%q is of the class %s: %t", test[1], name, !want)
			}
		}
	}
	for name := range classes {
		if !met[name] {
			t.Errorf("no refusal is of the class %s", name)
		}
	}
}

func TestAQuotedKeyIsNoErrorCode(t *testing.T) {
	if Begins(cluster.Refusal("NOPERM no permissions to access the 'job:LOADING' key"), Loading) || !Begins(cluster.Refusal("LOADING the dataset"), Busy, Loading) {
		t.Error("only the first word is the code")
	}
}

func TestRedirectsNameAnAddress(t *testing.T) {
	for text, want := range map[string]string{"MOVED 3 10.0.0.1:7000": "10.0.0.1:7000", "ASK 3 :7001": ":7001", "MOVED 3": "", "ERR a b:1": ""} {
		if to, ok := Redirect(cluster.Refusal(text)); ok != (want != "") || ok && to.String() != want {
			t.Errorf("%q points to %s, %t", text, to, ok)
		}
	}
}

func TestNoOtherPackageKnowsVersionsOrErrorTexts(t *testing.T) {
	knowledge := regexp.MustCompile(`\.AtLeast\(|(Version\(\)|[vV]ersion)\.(Valkey|Major|Minor|Patch)\b|Refused\([\w.\[\]]+(\(\))?,`)
	// This package imports pkg/cluster, which therefore has its own few classes.
	exempt := regexp.MustCompile(`^(internal/(server/compat|testbed)|pkg/cluster)/|_test\.go$`)
	root := os.DirFS("../../..")
	if err := fs.WalkDir(root, ".", func(path string, _ fs.DirEntry, err error) error {
		if err != nil || !strings.HasSuffix(path, ".go") || exempt.MatchString(path) {
			return err
		}
		source, err := fs.ReadFile(root, path)
		if found := knowledge.Find(source); found != nil {
			t.Errorf("%s has %s; name a feature or an error class in internal/server/compat", path, found)
		}
		return err
	}); err != nil {
		t.Fatal(err)
	}
}
