/* A module that does nothing but have a name. It needs no header, because the
 * first word of the context is the function that looks up the others. */
int RedisModule_OnLoad(void *ctx, void **argv, int argc) {
    int (*lookUp)(const char *, void *) = *(void **)ctx;
    void (*setAttribs)(void *, const char *, int, int);
    lookUp("RedisModule_SetModuleAttribs", &setAttribs);
    setAttribs(ctx, "probe", 1, 1);
    return 0;
}
