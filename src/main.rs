fn main() -> std::process::ExitCode {
    turnstile::unstable::main()
}
