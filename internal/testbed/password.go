package testbed

// UsePassword makes the test's own clients, and later writers, log in with another password.
func (c *Cluster) UsePassword(password string) {
	c.t.Helper()
	for _, server := range c.Nodes() {
		Must(c.t, server.Close())
		server.spec.Password = password
		server.connect()
	}
}
